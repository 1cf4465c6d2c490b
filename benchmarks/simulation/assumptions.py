"""The batch and the hardware. They stay fixed, so that simulated figures can be compared. Sizes are in bytes."""

import numpy as np

GPUS, GPU_MEMORY = 8, 80e9
FLOPS, MEMORY_BANDWIDTH = 650e12, 2.7e12

MODEL = {
    "vocab_size": 152064,
    "hidden_size": 3584,
    "intermediate_size": 18944,
    "num_hidden_layers": 28,
    "num_attention_heads": 28,
    "num_key_value_heads": 4,
    "max_position_embeddings": 131072,
}
PROMPT_TOKENS, MEAN_TOKENS, MOST_TOKENS = 200, 5600, 8192

LEARN_SECONDS_PER_TOKEN, LEARN_SECONDS_PER_PAIR = 116e-6, 6e-9
"""With every layer recomputed and no fused norms. The first shrinks as the traced work does, and the second stays."""
DECODE_SECONDS = 5.6e-3 + 1.5e-3
"""To read the weights, and overhead. A step also reads the KV cache of all running responses."""
TRANSFER_SECONDS = 10
"""New weights reach all engines."""
OFFLOAD_SECONDS = 5
"""Each learner's shard crosses to the host and back at 25 GB/s, and the CPU takes Adam's step."""


def response_lengths(prompts: int, group_size: int, seed: int) -> np.ndarray:
    """Log-normal, by prompt and within a group, cut off at the limit and scaled to the mean."""
    rng = np.random.default_rng(seed)
    relative = np.exp(rng.normal(0, 0.5, (prompts, 1)) + rng.normal(0, 0.35, (prompts, group_size)))
    scale = float(MEAN_TOKENS)
    for _ in range(50):
        lengths = np.clip(scale * relative, 2, MOST_TOKENS).astype(int)
        scale *= MEAN_TOKENS / lengths.mean()
    return lengths
