"""All that a learner needs to go on, as named whole tensors, so that it restores onto any number of learners."""

import io
from collections.abc import Sequence
from typing import Any

import cloudpickle
import numpy as np
import torch
import torch.distributed as dist
from ray.rllib.algorithms.algorithm_config import AlgorithmConfig

from lmrl.learning.weights import Weights, gather_tensor, like
from lmrl.models.rounding import Rounding
from lmrl.types import WeightBucket

MODEL = "model/"
"""The prefix of the model's tensors; the optimizer's have the name of their kind."""
_MOMENTS = ("exp_avg", "exp_avg_sq")
_PREFIX = "optimizer/"
_GROUPS = "param_groups"
_FROM_THE_CONFIG = ("params", "weight_decay", "betas")


class TrainingState:
    """The learner's part of a checkpoint: the master weights, the model's buffers, Adam's moments and the counters."""

    def __init__(
        self,
        weights: Weights,
        optimizer: torch.optim.Optimizer,
        model: torch.nn.Module,
        moments: Sequence[str] = _MOMENTS,
    ) -> None:
        self._weights = weights
        self._optimizer = optimizer
        self._moments = moments
        persistent = model.state_dict().keys()
        self._buffers = {name: buffer for name, buffer in model.named_buffers() if name in persistent}
        # Made now and not in the first step, so that a model that does not fit fails before any sampling.
        for master in weights.masters.values() if moments else ():
            zeros = {kind: torch.zeros_like(master) for kind in moments}
            optimizer.state[master] = {"step": torch.zeros((), device=master.device), **zeros}
        self.version = 0
        """The number of batches learned from."""
        self.optimizer_steps = 0
        self.responses_seen = 0

    def counters(self) -> dict[str, Any]:
        return {name: getattr(self, name) for name in ("version", "optimizer_steps", "responses_seen")}

    def sizes(self) -> list[tuple[str, int]]:
        """The name and size in bytes of each tensor."""
        return [(name, tensor.numel() * tensor.element_size()) for name, tensor in self._tensors().items()]

    def model_shapes(self) -> dict[str, torch.Size]:
        """The whole shape of each of the model's tensors here, by its name in the transformers model."""
        return {name: tensor.shape for name, tensor in (self._weights.masters | self._buffers).items()}

    def bucket(self, names: list[str]) -> WeightBucket:
        """These tensors, whole. If they are sharded, every learner must make this call."""
        tensors = self._tensors()
        return {name: gather_tensor(tensors[name]) for name in names}

    @torch.no_grad()
    def restore_bucket(self, bucket: WeightBucket) -> None:
        targets = self._tensors()
        for name, tensor in bucket.items():
            targets[name].copy_(like(tensor, targets[name]))

    def finish_restore(self, counters: dict[str, Any], rounding: Rounding) -> None:
        """Call this once all buckets are restored, with the counters and the rounding of the run that saved them."""
        vars(self).update({name: counters[name] for name in self.counters()})
        for moments in self._optimizer.state.values() if self._moments else ():
            moments["step"].fill_(self.optimizer_steps)
        self._weights.adopt_rounding(rounding)

    def _tensors(self) -> dict[str, torch.Tensor]:
        masters = self._weights.masters
        tensors = {MODEL + name: tensor for name, tensor in (masters | self._buffers).items()}
        for kind in self._moments:
            tensors |= {f"{kind}/{name}": self._optimizer.state[master][kind] for name, master in masters.items()}
        return tensors


class SerializedState(TrainingState):
    """The `TrainingState` of any optimizer but `adamw`.

    Each entry of the optimizer's state becomes the byte tensor `optimizer/<key>`. It holds what `torch.save` makes of
    a list, with an item for each of the `shards`.
    """

    def __init__(self, weights: Weights, optimizer: torch.optim.Optimizer, model: torch.nn.Module, shards: int) -> None:
        super().__init__(weights, optimizer, model, moments=())
        self._shards = shards
        self._host_group = dist.new_group(backend="gloo") if shards > 1 else None
        self._restored: dict[str, Any] = {}

    def sizes(self) -> list[tuple[str, int]]:
        """Those of the optimizer's entries are estimates."""
        entries = self._entries().items()
        return super().sizes() + [(name, self._shards * _tensor_bytes(entry)) for name, entry in entries]

    def bucket(self, names: list[str]) -> WeightBucket:
        entries = self._entries()
        serialized = {name: self._serialized(entries.get(name)) for name in names if name.startswith(_PREFIX)}
        return super().bucket([name for name in names if name not in serialized]) | serialized

    def restore_bucket(self, bucket: WeightBucket) -> None:
        super().restore_bucket({name: tensor for name, tensor in bucket.items() if not name.startswith(_PREFIX)})
        for name in (name for name in bucket if name.startswith(_PREFIX)):
            of_shards = _loaded(bucket[name].numpy().tobytes())
            self._restored[name] = _loaded(of_shards[dist.get_rank() if self._shards > 1 else 0])

    def finish_restore(self, counters: dict[str, Any], rounding: Rounding) -> None:
        restored = self._restored
        self._restored = {}
        groups = restored.pop(_PREFIX + _GROUPS)
        for saved, present in zip(groups, self._optimizer.state_dict()[_GROUPS], strict=True):
            saved.update({key: present[key] for key in _FROM_THE_CONFIG if key in present})
        keys = {name: name.removeprefix(_PREFIX) for name, entry in restored.items() if entry is not None}
        state = {int(key) if key.isdecimal() else key: restored[name] for name, key in keys.items()}
        self._optimizer.load_state_dict({"state": state, _GROUPS: groups})
        super().finish_restore(counters, rounding)

    def _entries(self) -> dict[str, Any]:
        saved = self._optimizer.state_dict()
        return {f"{_PREFIX}{key}": entry for key, entry in (saved["state"] | {_GROUPS: saved[_GROUPS]}).items()}

    def _serialized(self, entry: object) -> torch.Tensor:
        of_shards = [_saved(entry)] * self._shards
        if self._shards > 1:
            dist.all_gather_object(of_shards, of_shards[0], self._host_group)
        return torch.from_numpy(np.frombuffer(_saved(of_shards), np.uint8).copy())


class _PlainPickler(cloudpickle.Pickler):
    def reducer_override(self, value: object) -> Any:
        if isinstance(value, torch.nn.Module | torch.nn.Parameter | torch.optim.Optimizer | AlgorithmConfig):
            raise TypeError("A copy of this would no longer be part of the run.")
        return super().reducer_override(value)


def is_plain_attribute(value: object) -> bool:
    """Says whether a value can be pickled, and holds no model, optimizer or config."""
    try:
        _PlainPickler(io.BytesIO()).dump(value)
    except Exception:
        return False
    return True


def _saved(value: object) -> bytes:
    file = io.BytesIO()
    torch.save(value, file, pickle_protocol=4)  # The default would spell bytes as text.
    return file.getvalue()


def _loaded(saved: bytes) -> Any:
    return torch.load(io.BytesIO(saved), map_location="cpu", weights_only=False)


def _tensor_bytes(entry: object) -> int:
    if isinstance(entry, dict):
        return sum(map(_tensor_bytes, entry.values()))
    if isinstance(entry, torch.Tensor):
        return entry.nbytes
    return 0
