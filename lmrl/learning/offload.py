"""`learners.offload`: master weights in host memory, and a device that is free between updates."""

import torch
from torch.distributed.tensor import DTensor

from lmrl.learning.weights import Weights, local_part, release
from lmrl.logprobs.scorer import Scorer


class OffloadedWeights(Weights):
    """`Weights` whose masters are on the host, so that the optimizer keeps its state and takes its step there.

    Gradients still add up on the device. They cross to the host once for each step, and the new weights cross back.
    """

    _keeps_float32_on_device = False

    def __init__(self, scorer: Scorer, device: torch.device, dtype: torch.dtype, learners: int, sharded: bool) -> None:
        loaded = {
            name: parameter.data for name, parameter in scorer.model.named_parameters() if parameter.requires_grad
        }
        super().__init__(scorer, device, dtype, learners, sharded)
        self.masters = {}
        self._on_host = {self._sent[name]: frozen for name, frozen in self.unmerged.items()}
        """For a parameter of the policy or a frozen model, its values without any adapter's change."""
        for name, accumulator in self.accumulators.items():
            values = loaded.pop(name)
            self.masters[name] = master = torch.nn.Parameter(self._host_copy(accumulator if sharded else values))
            master.grad = self._host_copy(master).zero_()
            self._on_host[self._working[name]] = master
        self._known: list[Scorer] = []
        self._freed: list[tuple[torch.UntypedStorage, int]] = []

    def finish_gradients(self) -> float:
        norm = super().finish_gradients()
        for master, gradient in zip(self.masters.values(), self._gradients, strict=True):
            assert master.grad is not None
            local_part(master.grad).copy_(local_part(gradient))
        return norm

    def scale_gradients(self, factor: float) -> None:
        for master in self.masters.values():
            assert master.grad is not None
            master.grad.mul_(factor)

    @torch.no_grad()
    def refresh(self) -> None:
        if not self._freed:  # Otherwise `return_to_device` will.
            for name, master in self.masters.items():
                local_part(self._working[name]).copy_(local_part(master))
            self._merge_adapters()

    def leave_device(self, *frozen: Scorer | None) -> None:
        """Frees the model, its gradients and the frozen models. The tensors stay, so hooks and FSDP keep working."""
        if self._freed:
            return
        for scorer in filter(None, (self._scorer, *frozen)):
            release(scorer)
            if scorer not in self._known:
                self._adopt(scorer)
        for tensor in [*self._on_host, *self._gradients]:
            storage = local_part(tensor).untyped_storage()
            self._freed.append((storage, storage.nbytes()))
            storage.resize_(0)
        super().leave_device()

    @torch.no_grad()
    def return_to_device(self) -> None:
        if not self._freed:
            return
        for storage, size in self._freed:
            storage.resize_(size)
        self._freed = []
        merged = {self._sent[name] for name in self.unmerged}
        for parameter, values in self._on_host.items():
            if parameter not in merged:
                local_part(parameter).copy_(local_part(values))
        self._merge_adapters()
        self.clear_gradients()

    def _adopt(self, scorer: Scorer) -> None:
        """Prepares a model for being freed. Its frozen weights are copied to the host this one time."""
        self._known.append(scorer)
        for parameter in scorer.parameters():
            if parameter not in self._on_host:
                self._on_host[parameter] = self._host_copy(parameter)
            if not isinstance(parameter, DTensor):
                parameter.data = parameter.data.clone()  # Memory that is shared or mapped from a file cannot be freed.
        for module in (scorer, scorer.model):  # For a user's own forward pass between updates.
            module.register_forward_pre_hook(lambda *_: self.return_to_device(), prepend=True)

    def _in_engine_dtype(self, tensor: torch.Tensor) -> torch.Tensor:
        values = self._on_host.get(tensor, tensor) if self._freed else tensor
        # By way of the device, so that adapters are merged with the rounding of the learner's own passes.
        return values.detach().to(self._device).to(self._engine_dtype(tensor))

    def _engine_tensor(self, name: str) -> torch.Tensor:
        if self._freed and name in self.unmerged:
            return self._merged(name)
        return super()._engine_tensor(name)
