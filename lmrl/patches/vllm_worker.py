"""Runs inside each of vLLM's workers, as its `worker_extension_cls`."""

from collections.abc import Iterable, Iterator
from contextlib import ExitStack
from typing import TYPE_CHECKING

import torch

from lmrl.patches import vllm_cpu, vllm_picture_attention
from lmrl.patches.allocator import release_pages
from lmrl.patches.switch import Selection

if TYPE_CHECKING:
    from vllm.model_executor.models.interfaces_base import VllmModel
    from vllm.v1.worker.gpu_worker import Worker


class CheckedReload:
    """The methods that `VLLMEngine` calls on each of vLLM's workers. vLLM mixes this class into the worker."""

    def reload_checked(
        self: "Worker", weights: Iterable[tuple[str, torch.Tensor]], aliases: dict[str, str]
    ) -> list[str]:
        """Returns the names of vLLM's parameters that got no new value, of which vLLM itself only warns."""
        model = self.get_model()
        taken = []
        if self.device.type == "cpu":
            _forget_expert_kernels(model)
        load = model.load_weights

        def load_and_record(named: Iterable[tuple[str, torch.Tensor]]) -> set[str] | None:
            loaded = load(named)
            taken.append(loaded)
            return loaded

        model.load_weights = load_and_record
        try:
            self.reload_weights(weights_iterator=_with_tied(model, weights, aliases))
        finally:
            del model.load_weights
        if self.device.type == "cuda":  # The sender may free or change its tensors as soon as this returns.
            torch.cuda.synchronize(self.device)
        if taken[-1] is None:
            return []
        return sorted(dict(model.named_parameters()).keys() - taken[-1])

    def speed_up_cpu(self: "Worker", patches: Selection = True) -> bool:
        """Applies the patch of `vllm_cpu.py`, and returns whether it is on."""
        self.undo_of_patches = ExitStack()
        return vllm_cpu.speed_up(self.model_runner, patches, self.undo_of_patches)

    def undo_speed_up(self: "Worker") -> None:
        self.undo_of_patches.close()

    def attend_within_pictures(self: "Worker") -> None:
        vllm_picture_attention.attend_within_pictures(self.model_runner)

    def release_weights(self: "Worker") -> None:
        """On a CPU, until the next reload."""
        for module in self.get_model().modules():
            vars(module).pop("cpu_linear", None)  # This function holds a linear layer's repacked weights.
            if type(module).__name__ == "VocabParallelEmbedding":
                release_pages(module.weight)

    def release_cache(self: "Worker") -> None:
        """On a CPU, vLLM has no sleep mode. The cache's pages go back to the system until they are next written."""
        for cache in self.model_runner.kv_caches:
            if isinstance(cache, torch.Tensor):
                release_pages(cache, refills_sparsely=True)


def _forget_expert_kernels(model: "VllmModel") -> None:
    """vLLM packs experts into the layout of the CPU's kernel only when it makes that kernel, not on a reload."""
    for module in model.modules():
        if getattr(getattr(module, "quant_method", None), "moe_kernel", None) is not None:
            module.quant_method.moe_kernel = None


def _with_tied(
    model: "VllmModel", weights: Iterable[tuple[str, torch.Tensor]], aliases: dict[str, str]
) -> Iterator[tuple]:
    """A tied output layer is sent under its own name too, where vLLM's model has one.

    On a CPU it holds a repacked copy of the embeddings, which would otherwise keep the initial weights for ever.
    """
    has_head = any(name.rpartition(".")[2] == "lm_head" for name, _ in model.named_modules(remove_duplicate=False))
    for name, tensor in weights:
        yield name, tensor
        if has_head and name in aliases:
            yield aliases[name], tensor
