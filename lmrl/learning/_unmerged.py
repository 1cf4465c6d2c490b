"""The learner's end of a transfer that leaves merging LoRA to the receiver; see `models/_adapter_transfer.py`."""

import torch

from lmrl.learning import lora
from lmrl.learning.weights import Weights, whole
from lmrl.models._adapter_transfer import FROZEN, LEFT, RIGHT, SCALE, UNMERGED
from lmrl.types import WeightBucket


def unmerged_sizes(weights: Weights, with_frozen: bool) -> list[tuple[str, int]]:
    """What to ask `unmerged_bucket` for, with sizes in bytes. Buffers and adapted stacks of experts go whole."""
    sizes = [(UNMERGED, 1)]
    for name, size in weights.engine_sizes():
        layer = weights._adapted.get(name)
        if not isinstance(weights._sent[name], torch.nn.Parameter) or (layer and not lora._is_linear(layer)):
            sizes.append((name, size))
            continue
        if with_frozen:
            sizes.append((FROZEN + name, size))
        if layer:
            numbers = layer.lora_A["default"].weight.numel() + layer.lora_B["default"].weight.numel()
            sizes.append((LEFT + name, numbers * size // weights._sent[name].numel()))
    return sizes


def unmerged_bucket(weights: Weights, names: list[str]) -> WeightBucket:
    """A left factor brings the right one and their scale along. All sharded learners must make this call."""
    bucket: WeightBucket = {}
    for name in names:
        plain = name.partition("/")[2]
        if name == UNMERGED:
            bucket[name] = torch.zeros(1)
        elif name.startswith(FROZEN):
            bucket[name] = whole(weights._in_engine_dtype(weights._sent[plain]))
        elif name.startswith(LEFT):
            layer = weights._adapted[plain]
            down, up = (
                whole(weights._in_engine_dtype(each["default"].weight)) for each in (layer.lora_A, layer.lora_B)
            )
            bucket[name], bucket[RIGHT + plain] = (down.T, up.T) if layer.fan_in_fan_out else (up, down)
            bucket[SCALE + plain] = torch.tensor([layer.scaling["default"]], dtype=torch.float64)
        else:
            bucket |= weights.for_engine([name])
    return bucket
