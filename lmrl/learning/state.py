"""All that a learner needs to go on, as named whole tensors, so that it restores onto any number of learners."""

from collections.abc import Sequence
from typing import Any

import torch

from lmrl.learning.weights import Weights, like, whole
from lmrl.types import WeightBucket

MODEL = "model/"
"""The prefix of the model's tensors; the optimizer's have the name of their kind."""
_MOMENTS = ("exp_avg", "exp_avg_sq")


class TrainingState:
    """The learner's part of a checkpoint: the master weights, the model's buffers, Adam's moments and the counters."""

    def __init__(
        self,
        weights: Weights,
        optimizer: torch.optim.Optimizer,
        model: torch.nn.Module,
        moments: Sequence[str] = _MOMENTS,
    ) -> None:
        self._weights, self._optimizer, self._moments = weights, optimizer, moments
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
        return {name: whole(tensors[name]) for name in names}

    @torch.no_grad()
    def restore_bucket(self, bucket: WeightBucket) -> None:
        targets = self._tensors()
        for name, tensor in bucket.items():
            targets[name].copy_(like(tensor, targets[name]))

    def finish_restore(self, counters: dict[str, Any]) -> None:
        """Call this once all buckets are restored."""
        vars(self).update({name: counters[name] for name in self.counters()})
        for moments in self._optimizer.state.values() if self._moments else ():
            moments["step"].fill_(self.optimizer_steps)
        self._weights.refresh()

    def _tensors(self) -> dict[str, torch.Tensor]:
        masters = self._weights.masters
        tensors = {MODEL + name: tensor for name, tensor in (masters | self._buffers).items()}
        for kind in self._moments:
            tensors |= {f"{kind}/{name}": self._optimizer.state[master][kind] for name, master in masters.items()}
        return tensors
