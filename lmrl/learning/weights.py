"""Keeps float32 master weights behind the model that computes, on one learner or on several."""

import math
from collections.abc import Iterable
from functools import partial

import torch
import torch.distributed as dist
from torch.distributed.device_mesh import init_device_mesh
from torch.distributed.fsdp import FSDPModule, MixedPrecisionPolicy, fully_shard
from torch.distributed.tensor import DTensor, distribute_tensor

from lmrl.learning import lora
from lmrl.logprobs import gradient_sums
from lmrl.logprobs.scorer import Scorer
from lmrl.models.rounding import Rounding, add_offsets
from lmrl.models.source import tower_tensors
from lmrl.models.transport import FROZEN, LEFT, NO_SEED, RIGHT, SCALE, UNMERGED
from lmrl.patches.allocator import pin_tensor
from lmrl.types import WeightBucket


def place(
    scorer: Scorer, device: torch.device, dtype: torch.dtype, shards: int = 1, keeps_float32: bool = True
) -> dict[str, torch.nn.Parameter]:
    """Moves a model to where it computes, in `dtype`, and returns the float32 masters of its trainable weights.

    Without `keeps_float32`, a master beside a working copy holds no numbers, and serves only to sum the gradient.
    """
    scorer.compute_dtype = dtype
    if not any(parameter.requires_grad for parameter in scorer.parameters()):  # A frozen model needs no float32.
        for parameter in scorer.parameters():
            parameter.data = parameter.data.to(dtype)
    if shards > 1:
        return _shard(scorer, device, dtype, shards)
    masters = {}
    for name, working in scorer.model.named_parameters():
        # Buffers keep their precision: rotary frequencies in bfloat16 would be wrong at long positions.
        original = working.data.to(device)
        working.data = original.to(dtype)
        if working.requires_grad:
            if not keeps_float32:
                original = original.new_zeros(()).expand_as(original)
            masters[name] = master = working if dtype == torch.float32 else torch.nn.Parameter(original)
            if master is not working:
                working.master = master  # type: ignore[attr-defined]
                working.register_post_accumulate_grad_hook(partial(_move_gradient_to_master, master))
    for buffer in scorer.buffers():
        buffer.data = buffer.data.to(device)
    return masters


def _move_gradient_to_master(master: torch.Tensor, working: torch.Tensor) -> None:
    # Micro-batches add up in float32, and no second set of gradients stays in memory.
    assert master.grad is not None
    if working.grad is not None:  # Otherwise the chunked output layer has added it.
        master.grad.add_(working.grad)
        working.grad = None


def _shard(scorer: Scorer, device: torch.device, dtype: torch.dtype, shards: int) -> dict[str, torch.nn.Parameter]:
    mesh = init_device_mesh(device.type, (shards,))
    precision = MixedPrecisionPolicy(param_dtype=dtype, reduce_dtype=torch.float32, cast_forward_inputs=False)
    for module in [*scorer.layers(), scorer]:
        fully_shard(module, mesh=mesh, mp_policy=precision)
    return {name: parameter for name, parameter in scorer.model.named_parameters() if parameter.requires_grad}


def gather_tensor(tensor: torch.Tensor) -> torch.Tensor:
    """For a sharded tensor, every learner must make this call."""
    if not isinstance(tensor, DTensor):
        return tensor.detach()
    # Shards in host memory can be gathered only by way of the learners' devices.
    return tensor.detach().to(tensor.device_mesh.device_type).full_tensor()  # type: ignore[attr-defined]


def local_part(tensor: torch.Tensor) -> torch.Tensor:
    """The numbers that this learner holds, as a plain tensor that shares their memory."""
    with torch.no_grad():
        if isinstance(tensor, DTensor):
            return tensor.to_local()
        return tensor


def like(tensor: torch.Tensor, model: torch.Tensor) -> torch.Tensor:
    """This learner's part of a whole tensor, where `model` is sharded."""
    if isinstance(model, DTensor):
        return distribute_tensor(tensor, model.device_mesh, model.placements, src_data_rank=None)
    return tensor


def _first_index(tensor: torch.Tensor) -> int:
    """Where this learner's part begins among the whole tensor's numbers. FSDP gives out equally many rows to each."""
    if not isinstance(tensor, DTensor):
        return 0
    rows = math.ceil(len(tensor) / tensor.device_mesh.size())
    return tensor.device_mesh.get_local_rank() * rows * math.prod(tensor.shape[1:])


def in_buckets(sizes: Iterable[tuple[str, int]], megabytes: float) -> list[list[str]]:
    """Divides (name, bytes) pairs into buckets of at most this size. A larger tensor has a bucket to itself."""
    buckets: list[list[str]] = []
    room = 0.0
    for name, size in sizes:
        if size > room:
            buckets.append([])
            room = megabytes * 2**20
        buckets[-1].append(name)
        room -= size
    return buckets


class Weights:
    """A learner's float32 master weights and their gradients, and the weights that it sends to the engines.

    The optimizer updates `masters`. In bfloat16, the model computes with a working copy, which `refresh` updates.
    It is rounded with the offsets of `models/rounding.py`, which a whole model's masters hold from `begin` on. With
    LoRA, the masters are the exact adapters, and the offsets are added each time that they are merged into the model.
    """

    _keeps_float32_on_device = True
    _seed = 0

    def __init__(self, scorer: Scorer, device: torch.device, dtype: torch.dtype, learners: int, sharded: bool) -> None:
        self._scorer = scorer
        self._dtype = dtype
        self._learners = learners
        self._sharded = sharded
        self._device = device
        self.rounding = Rounding(str(dtype).removeprefix("torch."))
        self.masters = place(scorer, device, dtype, learners if sharded else 1, self._keeps_float32_on_device)
        self.accumulators = self.masters
        """The parameters on the device in whose `grad` the backward passes add up."""
        self._working = dict(scorer.model.named_parameters())
        self._adapted = lora.adapted_layers(scorer.model)
        # Buffers go too: a router's bias is a buffer here but a parameter in vLLM, which sleep discards.
        stored = scorer.model.state_dict().keys() - tower_tensors(scorer.model)
        named = [*self._working.items(), *scorer.model.named_buffers()]
        self._sent = {
            lora.plain_name(name): tensor for name, tensor in named if name in stored and ".lora_" not in name
        }
        names = {parameter: name for name, parameter in self._working.items()}
        self._factor_names = {
            name: [names[factor] for factor in lora.factors_of(layer)] for name, layer in self._adapted.items()
        }
        self.unmerged: dict[str, torch.Tensor] = {}
        """In host memory, the frozen value of each weight whose place in the model a merged one has taken."""
        if dtype != torch.float32:  # The learner must compute with the same rounded weights as the engine.
            self.unmerged = {name: self._host_copy(self._sent[name].to(dtype)) for name in self._adapted}
            lora.compute_with_merged_weights(scorer.model)
        self._gradients = [torch.zeros_like(master) for master in self.masters.values()]
        for master, gradient in zip(self.masters.values(), self._gradients, strict=True):
            master.grad = gradient

    @property
    def backward_scale(self) -> int:
        """FSDP averages gradients over learners, where the loss is already normalised over the whole batch."""
        return self._learners if self._sharded else 1

    def backward(self, loss: torch.Tensor) -> None:
        """Adds the gradient of one micro-batch's loss to that of the master weights."""
        gradient_sums.backward(loss * self.backward_scale)

    def clear_gradients(self) -> None:
        for gradient in self._gradients:
            gradient.zero_()

    def finish_gradients(self) -> float:
        """Completes the gradient of the whole batch on every learner, and returns its norm."""
        release(self._scorer)
        if self._learners > 1 and not self._sharded:
            for reduction in [dist.all_reduce(gradient, async_op=True) for gradient in self._gradients]:
                reduction.wait()
        return float(gather_tensor(torch.nn.utils.get_total_norm(self._gradients)))

    def scale_gradients(self, factor: float) -> None:
        for gradient in self._gradients:
            gradient.mul_(factor)

    @torch.no_grad()
    def refresh(self) -> None:
        """Brings the working copy up to date with the masters."""
        for name, master in self.masters.items():
            if master is not self._working[name]:
                self._working[name].copy_(master)
        self._merge_adapters()

    @torch.no_grad()
    def _merge_adapters(self) -> None:
        for name in self.unmerged:
            weight = self._sent[name]
            local_part(weight).copy_(local_part(like(self._merged(name), weight)))

    def begin(self, seed: int) -> None:
        """Gives the weights their offsets. The model that computes stays the one that was loaded."""
        self._seed = seed
        if self._dtype != torch.float32:
            self.rounding = self.rounding._replace(seed=seed)
        self.renew_offsets(self.masters)

    def renew_offsets(self, names: Iterable[str]) -> None:
        """Call this when some masters have been given a model's values. The model computes with the nearest ones."""
        names = self.names_with_offsets().intersection(names)
        self._round_masters(names, self._dtype)
        self._add_offsets(names)
        self.refresh()

    def adopt_rounding(self, saved: Rounding) -> None:
        """Call this when all masters have been restored, from a run that rounded them as `saved` says."""
        if self._dtype == torch.float32:
            if saved.seed is not None and not self._adapted:
                self._round_masters(self.masters, saved.dtype)
        elif saved.dtype == torch.float32:
            self.rounding = self.rounding._replace(seed=self._seed)
            self._add_offsets(self.names_with_offsets())
        else:
            self.rounding = saved
        self.refresh()

    def names_with_offsets(self) -> set[str]:
        """The masters that hold offsets, and so are the model's weights only once they are rounded."""
        if self.rounding.seed is None or self._adapted:
            return set()
        return set(self.masters)

    def _round_masters(self, names: Iterable[str], dtype: torch.dtype) -> None:
        for name in names:
            numbers = local_part(self.masters[name]).detach()
            numbers.copy_(numbers.to(dtype))

    def _add_offsets(self, names: Iterable[str]) -> None:
        for name in names:
            assert self.rounding.seed is not None
            master = self.masters[name]
            add_offsets(local_part(master).detach(), name, self.rounding.seed, _first_index(master))

    def leave_device(self, *frozen: Scorer | None) -> None:
        """Frees what it can of the device, for an engine that is about to wake there, perhaps in another process."""
        torch.cuda.empty_cache()

    def return_to_device(self) -> None:
        """Brings back what `leave_device` has freed."""

    def engine_sizes(self) -> list[tuple[str, int]]:
        """The name and size in bytes of each tensor that an engine needs."""
        return [(name, tensor.numel() * self._engine_dtype(tensor).itemsize) for name, tensor in self._sent.items()]

    def for_engine(self, names: list[str]) -> WeightBucket:
        """These tensors as an engine needs them: whole, in the compute precision, and with LoRA merged in."""
        return {name: self._engine_tensor(name) for name in names}

    def unmerged_sizes(self, with_frozen: bool) -> list[tuple[str, int]]:
        """As `engine_sizes`, for a receiver that merges LoRA itself. Buffers and adapted experts go whole."""
        sizes = [(UNMERGED, 1)]
        for name, size in self.engine_sizes():
            layer = self._adapted.get(name)
            if not isinstance(self._sent[name], torch.nn.Parameter) or (layer and not lora.is_linear(layer)):
                sizes.append((name, size))
                continue
            if with_frozen:
                sizes.append((FROZEN + name, size))
            if layer:
                sizes.append((LEFT + name, sum(4 * factor.numel() for factor in lora.factors_of(layer))))
        return sizes

    def unmerged_bucket(self, names: list[str]) -> WeightBucket:
        """A left factor brings the right one and their scale along. All sharded learners must make this call."""
        bucket: WeightBucket = {}
        for name in names:
            plain = name.partition("/")[2]
            if name == UNMERGED:
                bucket[name] = torch.tensor([NO_SEED if self.rounding.seed is None else self.rounding.seed])
            elif name.startswith(FROZEN):
                bucket[name] = self._frozen(plain)
            elif name.startswith(LEFT):
                layer = self._adapted[plain]
                bucket[name], bucket[RIGHT + plain] = lora.in_product_order(layer, *self._factors(plain))
                bucket[SCALE + plain] = torch.tensor([layer.scaling["default"]], dtype=torch.float64)
            else:
                bucket |= self.for_engine([name])
        return bucket

    def _engine_dtype(self, tensor: torch.Tensor) -> torch.dtype:
        if isinstance(tensor, torch.nn.Parameter):
            return self._dtype
        return tensor.dtype

    def _in_engine_dtype(self, tensor: torch.Tensor) -> torch.Tensor:
        return tensor.detach().to(self._engine_dtype(tensor))

    def _engine_tensor(self, name: str) -> torch.Tensor:
        if name in self._adapted and name not in self.unmerged:
            return self._merged(name)
        return gather_tensor(self._in_engine_dtype(self._sent[name]))

    def _frozen(self, name: str) -> torch.Tensor:
        """A whole weight on the device, without its adapter's change."""
        if name in self.unmerged:
            return gather_tensor(self.unmerged[name].to(self._device))
        return gather_tensor(self._in_engine_dtype(self._sent[name]))

    def _factors(self, name: str) -> tuple[torch.Tensor, torch.Tensor]:
        down, up = (gather_tensor(self.masters[factor].to(self._device)) for factor in self._factor_names[name])
        return down, up

    def _merged(self, name: str) -> torch.Tensor:
        return lora.merge(self._adapted[name], self._frozen(name), *self._factors(name), name, self.rounding.seed)

    def _host_copy(self, tensor: torch.Tensor) -> torch.Tensor:
        """Pinned, since a GPU reads and writes such memory several times as fast."""
        copy = tensor.detach().to("cpu", copy=True)
        if self._device.type == "cuda":
            local_part(copy).data = pin_tensor(local_part(copy))
        return copy


def release(scorer: torch.nn.Module) -> None:
    """After a forward pass with no backward pass, FSDP keeps the embeddings gathered, and they would go stale."""
    if isinstance(scorer, FSDPModule):
        scorer.reshard()
