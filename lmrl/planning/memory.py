"""Counts an engine's and a host's memory from the model's config, and estimates a learner's where no trace can."""

import math

import torch
from transformers import PreTrainedModel

from lmrl.config.base import LMConfig
from lmrl.env_api.held_models import bytes_by_device
from lmrl.learning import lora
from lmrl.learning.frozen import REFERENCE, TEACHER, frozen_sources
from lmrl.learning.optimizers import ADAMW_8BIT
from lmrl.logprobs.scorer import Scorer
from lmrl.models.hardware import compute_dtype, gpu_has_bfloat16
from lmrl.models.source import cache_bytes_per_token, model_config, structure_of
from lmrl.models.vision import tower_activation_bytes
from lmrl.patches.allocator import pinned_bytes


def gpu_width(config: LMConfig) -> int:
    """The bytes of one number on a GPU."""
    if config.precision == "bfloat16" or (config.precision == "auto" and gpu_has_bfloat16()):
        return 2
    return 4


def learner_dtype(config: LMConfig) -> torch.dtype:
    """What a placed config computes in: on its GPUs, which this machine need not have, or else on this CPU."""
    if config.layout.gpus_per_learner:
        if gpu_width(config) == 4:
            return torch.float32
        return torch.bfloat16
    return compute_dtype(config.precision, torch.device("cpu"))


def parameter_counts(config: LMConfig) -> tuple[int, int]:
    """The model's parameters without any adapters, and the number that is trained."""
    model = structure_of(config.source)
    total = model.num_parameters()
    if config.lora_rank:
        lora.add_adapters(model, config.module_settings())
    return total, model.num_parameters(only_trainable=True)


def reward_model_bytes(config: LMConfig) -> dict[str, float]:
    """What each runner of a placed config holds on the "cpu" and on "cuda"."""
    sizes = config.layout.reward_model_sizes
    return bytes_by_device(sizes, "cuda" if config.layout.gpus_per_runner else "cpu")


def frozen_parameters(config: LMConfig) -> dict[str, int]:
    """Those of each frozen model, by role."""
    return {role: structure_of(source).num_parameters() for role, source in frozen_sources(config).items()}


def optimizer_width(config: LMConfig) -> int:
    """The bytes of optimizer state for each trained number. An optimizer of the user's is taken to need Adam's."""
    if config.optimizer_kind == ADAMW_8BIT:
        return 2
    return 8


def resident_learner_bytes(config: LMConfig) -> float:
    """What a learner on a GPU holds while an engine samples there, or is sent new weights."""
    if config.offload:
        return config.weight_piece_mb * 2**20  # The bucket that is being sent.
    return resident(learner_bytes(config, structure_of(config.source), gpu_width(config)))


def loading_bytes(config: LMConfig) -> float:
    """The host memory of the largest model that a learner loads. It moves each to its device before the next."""
    width = learner_dtype(config).itemsize
    of_policy = structure_of(config.source).num_parameters() * (width if config.lora_rank and not config.sharded else 4)
    return max([of_policy, *(count * width for count in frozen_parameters(config).values())])


def offloaded_bytes(config: LMConfig) -> float:
    """What a learner with `offload` keeps on the host, if it shares its GPU."""
    total, trained = parameter_counts(config)
    width = learner_dtype(config).itemsize
    pinned = 8 * trained + width * sum(frozen_parameters(config).values())
    if config.lora_rank:
        pinned += total * (4 if config.sharded else width)
    held = pinned * _pinning_overhead(config) + trained * optimizer_width(config)
    return held / (config.num_learners if config.sharded else 1)


def _pinning_overhead(config: LMConfig) -> float:
    """How many times their size the model's tensors take in pinned memory. Older releases of PyTorch round up."""
    if not config.layout.gpus_per_learner:
        return 1.0
    sizes = [4 * parameter.numel() for parameter in structure_of(config.source).parameters()]
    return sum(map(pinned_bytes, sizes)) / sum(sizes)


def resident(learner: dict[str, float]) -> float:
    """What a learner on a GPU holds while an engine samples there."""
    return sum(learner.values()) - learner["activations"]


def longest_in_training(config: LMConfig, model: PreTrainedModel) -> int:
    wanted = config.max_prompt_tokens + config.max_response_tokens
    return min(wanted, getattr(model.config.get_text_config(), "max_position_embeddings", None) or wanted)


def tower_bytes(config: LMConfig, width: int) -> int:
    """The activations of a vision tower. They are freed before the text model runs."""
    if not config.layout.has_pictures:
        return 0
    return tower_activation_bytes(model_config(config.source), config.max_prompt_tokens, width)


def runner_bytes(config: LMConfig, model: PreTrainedModel, width: int) -> dict[str, float]:
    positions = getattr(model.config.get_text_config(), "max_position_embeddings", None) or math.inf
    cache = cache_bytes_per_token(model.config, width) * min(config.longest_sequence, positions)
    shards = config.tensor_parallel_size
    while_sampling = "KV cache for each longest response"
    if config.layout.has_pictures:
        while_sampling += ", with the vision tower at work"
    return {
        "engine weights": model.num_parameters() * width / shards,
        while_sampling: (cache + tower_bytes(config, width)) / shards,
    }


def learner_bytes(config: LMConfig, model: PreTrainedModel, width: int) -> dict[str, float]:
    text = model.config.get_text_config()
    total = model.num_parameters()
    layers = len(Scorer(model).layers()) or 1
    embedding = model.get_input_embeddings().weight.numel()
    outside_layers = embedding * (1 if text.tie_word_embeddings else 2)
    _, trained = parameter_counts(config)
    if config.sharded:
        weights = 4 * total / config.num_learners
        # The embeddings and two layers are gathered at a time, and their gradients are reduced in float32.
        working = (outside_layers + 2 * (total - outside_layers) / layers) * (2 * width + 4)
    else:
        masters = 4 * trained if width < 4 and not config.offload else 0
        weights = width * total
        working = masters
    tokens = max(config.layout.tokens_per_pass, longest_in_training(config, model))
    # What a Llama-style layer keeps for its backward pass: two float32 norms, attention, and the gated MLP.
    inner = getattr(text, "intermediate_size", None) or 4 * text.hidden_size
    layer = tokens * (text.hidden_size * (8 + 10 * width) + 4 * inner * width)
    recomputed = len(range(layers)[: config.layout.recomputed_layers])
    kept = tokens * text.hidden_size * width * recomputed + layer * max(1, layers - recomputed)
    optimizer = 0 if config.offload else optimizer_width(config)
    shards = config.num_learners if config.sharded else 1
    gathered = outside_layers if config.sharded else 0
    frozen = {role: width * (count / shards + gathered) for role, count in frozen_parameters(config).items()}
    return {
        "weights": weights + working,
        "gradients" if config.offload else "gradients and Adam": (4 + optimizer) * trained / shards,
        REFERENCE: frozen.get(REFERENCE, 0),
        TEACHER: frozen.get(TEACHER, 0),
        "activations": max(kept + layer, tower_bytes(config, width)),
    }
