"""The methods of RLlib's `Algorithm` that do not apply to lmrl. Each raises an error that names the alternative."""

from collections.abc import Callable
from typing import NoReturn, TypeVar

from lmrl.errors import UnsupportedError

_Class = TypeVar("_Class", bound=type)

_ONE_MODEL = (
    "An algorithm trains one model: choose it with `config.language_model()`, or replace it with `set_weights()`."
)
_GENERATE = "To generate text, use `evaluate()`, `get_module().model.generate()`, or a folder from `export(path)`."
_ALTERNATIVES = {
    "get_policy": "Use `get_module()` or `get_weights()`.",
    "add_policy": _ONE_MODEL,
    "remove_policy": _ONE_MODEL,
    "add_module": _ONE_MODEL,
    "remove_module": _ONE_MODEL,
    "export_policy_model": "Use `export(path)`, which writes a Hugging Face folder.",
    "export_policy_checkpoint": "Use `save_to_path(path)`.",
    "compute_single_action": _GENERATE,
    "compute_actions": _GENERATE,
    "evaluate_offline": "Use `evaluate()`, or `lmrl score` for responses that you already have.",
    "from_state": "Use `from_checkpoint(path)`, or build an algorithm and call `set_state(state)`.",
}


def refusing_unsupported_methods(cls: _Class) -> _Class:
    """A class decorator that replaces each of those methods."""
    for name, alternative in _ALTERNATIVES.items():
        setattr(cls, name, _refusal(cls, name, alternative))
    return cls


def _refusal(cls: type, name: str, alternative: str) -> Callable[..., NoReturn]:
    message = f"lmrl does not support RLlib's `{name}`. {alternative}"

    def refuse(*arguments: object, **keywords: object) -> NoReturn:
        raise UnsupportedError(message)

    # Checkpoints may hold pickles that name the method.
    refuse.__module__ = cls.__module__
    refuse.__name__ = name
    refuse.__qualname__ = f"{cls.__qualname__}.{name}"
    refuse.__doc__ = message
    return refuse
