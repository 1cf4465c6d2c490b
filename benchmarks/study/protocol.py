"""The study's protocol: what is run, what is measured, and what counts as a claim having held."""

from typing import Any, NamedTuple

SEEDS = [0, 1, 2, 3, 4]
SFT_STEPS, SFT_BATCH, SFT_LR = 500, 32, 3e-3  # Short, so that the start has much left to learn.
OPTIMIZER_STEPS, PROMPTS, GROUP, LR = 100, 16, 8, 1e-4
TEMPERATURE, MAX_RESPONSE_TOKENS = 0.6, 80
EVAL_PROBLEMS, EVAL_SAMPLES = 128, 16
LAST_STEPS = 20
"""KL and entropy are means over the training batches of the last so many optimizer steps."""

ARMS: dict[str, tuple[str, dict[str, Any]]] = {
    "OPO": ("OPO", {}),
    "GRPO on-policy": ("GRPO", {}),
    "GRPO off-policy": ("GRPO", {"prompts_per_minibatch": PROMPTS // 2, "entropy_coeff": 0.001}),
    "Reinforce++": ("ReinforcePP", {"baseline": "whitened"}),
    "Reinforce++ optimal": ("ReinforcePP", {"baseline": "length_weighted"}),
}


class Claim(NamedTuple):
    """Judged by the 95% t interval of `first` − `second`, paired by seed.

    "lower" or "higher" held if the interval is wholly on that side of 0, and failed if it is wholly on the other.
    "same" held if it is within ±SAME_WITHIN of `second`, and failed if it is wholly outside.
    """

    first: str
    second: str
    measure: str
    expected: str


SAME_WITHIN = 0.05
CLAIMS = [
    Claim("GRPO on-policy", "GRPO off-policy", measure, expected)
    for measure, expected in {
        "pass@1": "higher",
        "KL": "lower",
        "entropy": "higher",
        "Rep-5": "lower",
        "Self-BLEU": "lower",
    }.items()
] + [
    Claim(first, second, measure, expected)
    for first, second in [("OPO", "GRPO on-policy"), ("Reinforce++ optimal", "Reinforce++")]
    for measure, expected in {
        "KL": "lower",
        "entropy": "same",
        "pass@16": "higher",
        "pass@16 − pass@1": "higher",
    }.items()
]
