"""Whether vLLM's compiled mode is worth its start-up on a CPU. vLLM caches what it has compiled."""

import shutil

from lmrl.config.base import LMConfig
from lmrl.models.source import model_config

_LAYER_STEPS = 200_000
"""At a millisecond saved on each layer of each decoding step, that is more than compiling takes."""
_LAYERS = 12
"""With fewer, most of a step is outside the model."""


def repays_compiling(config: LMConfig, iterations: int) -> bool:
    on_cpu = config.layout.engine == "vllm" and not config.layout.gpus_per_runner
    if not on_cpu or "enforce_eager" in config.engine_options or not shutil.which("g++"):
        return False
    layers = getattr(model_config(config.source).get_text_config(), "num_hidden_layers", 0)
    return layers >= _LAYERS and iterations * config.max_response_tokens * layers >= _LAYER_STEPS
