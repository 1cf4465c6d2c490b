"""Gives a builder method the arguments and the docstring of the settings that are declared for it."""

import ast
import functools
import inspect
import itertools
import textwrap
from collections.abc import Callable
from inspect import Parameter
from types import MethodType

from ray.rllib.utils.from_config import NotProvided

from lmrl.config.settings import declared

_DOC_WIDTH = 112


class builder:  # In lower case, like `property`.
    """Decorates a method that takes `**settings`, so that `help` and `inspect.signature` show the real settings.

    Those depend on the config's class, since a subclass may declare more.
    """

    def __init__(self, method: Callable) -> None:
        self._method = method
        self.__doc__ = method.__doc__

    def __get__(self, config: object, config_class: type) -> Callable:
        method = _described(self._method, config_class)
        if config is None:
            return method
        return MethodType(method, config)


@functools.lru_cache(maxsize=1024)
def _described(method: Callable, config_class: type) -> Callable:
    @functools.wraps(method)
    def described(*arguments: object, **settings: object) -> object:
        return method(*arguments, **settings)

    signature = inspect.signature(method)
    self, *positional, others = signature.parameters.values()
    positional_names = [parameter.name for parameter in positional]
    parameters = []
    lines = []
    for attribute, setting in declared(config_class).items():
        if setting.section == method.__name__:
            name = setting.key or attribute
            kind = Parameter.POSITIONAL_OR_KEYWORD if name in positional_names else Parameter.KEYWORD_ONLY
            parameters.append(
                Parameter(name, kind, default=NotProvided, annotation=_annotation(config_class, attribute))
            )
            default = getattr(setting.default, "__name__", None) or repr(setting.default)
            text = f"{name}: {_description(config_class, attribute)} Default: {default}."
            lines.append(textwrap.fill(text, _DOC_WIDTH, initial_indent=" " * 4, subsequent_indent=" " * 8))
    parameters.sort(key=lambda parameter: parameter.kind)
    vars(described)["__signature__"] = signature.replace(parameters=[self, *parameters, others])
    described.__doc__ = "\n".join([f"{method.__doc__}\n\nArgs:", *lines, "\nReturns:\n    This config."])
    return described


def _annotation(config_class: type, attribute: str) -> object:
    annotations = (inspect.get_annotations(base) for base in config_class.__mro__)
    return next((of_base[attribute] for of_base in annotations if attribute in of_base), Parameter.empty)


def _description(config_class: type, attribute: str) -> str:
    """The string under the declaration. A subclass that only changes the default keeps the inherited one."""
    declarers = (base for base in config_class.__mro__ if attribute in vars(base))
    descriptions = (_attribute_docstrings(base).get(attribute) for base in declarers)
    return next(filter(None, descriptions), "")


@functools.lru_cache(maxsize=256)
def _attribute_docstrings(cls: type) -> dict[str, str]:
    try:
        (definition,) = ast.parse(textwrap.dedent(inspect.getsource(cls))).body
    except (OSError, TypeError, SyntaxError):  # A class from a notebook or a pickle has no source.
        return {}
    docstrings = {}
    for statement, following in itertools.pairwise(getattr(definition, "body", [])):
        match statement, following:
            case (
                ast.AnnAssign(target=ast.Name(id=name)) | ast.Assign(targets=[ast.Name(id=name)]),
                ast.Expr(value=ast.Constant(value=str(text))),
            ):
                docstrings[name] = " ".join(text.split())
    return docstrings
