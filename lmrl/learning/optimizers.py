"""Creates the optimizer that `training.optimizer` names."""

import functools
import importlib.util
import inspect
from collections.abc import Callable, Mapping
from typing import Any

import torch

from lmrl import plugins
from lmrl.config.base import LMConfig
from lmrl.config.fields import Fields
from lmrl.config.recipe import plain
from lmrl.config.settings import declared
from lmrl.errors import UserError, first_line, suggest
from lmrl.errors.messages import logger
from lmrl.learning.schedule import learning_rate
from lmrl.learning.weights import local_part

ADAMW = "adamw"
ADAMW_8BIT = "adamw_8bit"


def create_optimizer(config: LMConfig, masters: list[torch.nn.Parameter]) -> torch.optim.Optimizer:
    """The optimizer of these master weights. The learner sets its learning rate before every step."""
    if config.optimizer_kind == ADAMW:
        betas = config.adam_betas[0], config.adam_betas[1]
        return torch.optim.AdamW(masters, betas=betas, weight_decay=config.weight_decay, fused=True)
    if not config.sharded:
        return _from_factory(config, masters)
    # Few optimizers know sharded tensors, so each learner's is given that learner's part as a plain one.
    parts = [torch.nn.Parameter(local_part(master)) for master in masters]

    def attach_parts(*_: object) -> None:
        for part, master in zip(parts, masters, strict=True):
            assert master.grad is not None
            part.data = local_part(master)
            part.grad = local_part(master.grad)

    optimizer = _from_factory(config, parts)
    optimizer.register_step_pre_hook(attach_parts)
    return optimizer


def set_learning_rate(optimizer: torch.optim.Optimizer, lr: float) -> None:
    for group in optimizer.param_groups:
        if isinstance(group["lr"], torch.Tensor):  # Compiled optimizers keep it in one.
            group["lr"].fill_(lr)
        else:
            group["lr"] = lr


def check_optimizer(config: LMConfig) -> None:
    """Raises now for an optimizer that a learner could not create."""
    if config.optimizer_kind == ADAMW:
        return
    _from_factory(config, [torch.nn.Parameter(torch.zeros(2, 2))])
    if config.sharded and config.optimizer_kind != ADAMW_8BIT:
        logger.warning(
            "With learners.sharded, each learner's training.optimizer sees only that learner's rows of a weight "
            "matrix, not the whole matrix."
        )


def state_layout(config: LMConfig) -> dict[str, Any]:
    """What a checkpoint's optimizer state depends on. Only that of `adamw` can be divided among learners anew."""
    is_divided = config.sharded and config.optimizer_kind != ADAMW
    return {"name": _name_of(config.optimizer_kind), "shards": config.num_learners if is_divided else 1}


def check_state_layout(saved: Mapping[str, Any], config: LMConfig) -> None:
    """Raises unless this config's optimizer can take the state that a manifest or `get_state` describes."""
    before = saved["optimizer"]
    now = state_layout(config)
    if before["name"] != now["name"]:
        raise UserError(
            f"The checkpoint holds the state of the optimizer {before['name']}, and training.optimizer is "
            f"{now['name']}. To change it, start a new run from the exported model."
        )
    if before["shards"] != now["shards"]:
        shards = before["shards"]
        if shards > 1:
            needed = f"{shards} sharded learners"
        else:
            needed = "learners that are not sharded"
        raise UserError(
            f"The saved state of the optimizer {now['name']} cannot be split across a different number of learners, so "
            f"this checkpoint needs {needed}."
        )


def _name_of(kind: str | Callable[..., Any]) -> str:
    """The same in every process, unlike the `repr` of a partial function or of an object."""
    if isinstance(kind, functools.partial):
        return _name_of(kind.func)
    return plain(kind if isinstance(kind, str) or hasattr(kind, "__qualname__") else type(kind), abridged=False)


def _from_factory(config: LMConfig, parameters: list[torch.nn.Parameter]) -> torch.optim.Optimizer:
    factory = _factory(config.optimizer_kind)
    name = _name_of(config.optimizer_kind)
    arguments: dict[str, Any] = {"lr": learning_rate(config, 0, 0)}
    # A factory that names weight_decay is always given it, since torch's own defaults differ from lmrl's.
    if config.weight_decay or "weight_decay" in inspect.signature(factory).parameters:
        arguments["weight_decay"] = config.weight_decay
    if list(config.adam_betas) != declared(Fields)["adam_betas"].default:
        arguments["betas"] = tuple(config.adam_betas)
    try:
        optimizer = factory(parameters, **arguments)
    except (TypeError, ValueError) as error:
        call = f"{name}(parameters, {', '.join(f'{key}=…' for key in arguments)})"
        raise UserError(f"training.optimizer: {call} failed: {first_line(error)}") from error
    if not isinstance(optimizer, torch.optim.Optimizer):
        raise UserError(f"training.optimizer: {name} must return a torch.optim.Optimizer.")
    return optimizer


def _factory(kind: str | Callable[..., Any]) -> Callable[..., Any]:
    if not isinstance(kind, str):
        return kind
    if kind == ADAMW_8BIT:
        if not importlib.util.find_spec("bitsandbytes"):
            raise UserError("The optimizer adamw_8bit needs bitsandbytes. Install lmrl with the extra `8bit`.")
        kind = "bitsandbytes.optim:AdamW8bit"
    if ":" not in kind:
        hint = suggest(kind, [ADAMW, ADAMW_8BIT])
        raise UserError(
            f"training.optimizer: there is no optimizer {kind!r}. {hint} To use any other optimizer, name it as "
            "module:factory."
        )
    factory = plugins.import_object(kind)
    if not callable(factory):
        raise UserError(f"training.optimizer: {kind} must be a class or a function.")
    return factory
