"""One tool: the schema that the model is shown, and the arguments with which a call is run."""

import ast
import contextlib
import inspect
import json
import re
import weakref
from collections.abc import Callable, Mapping
from functools import partial
from typing import Any, cast

import pydantic

from lmrl.env_api.tool_calls import TextArguments
from lmrl.errors import UserError, excerpt

Function = Callable[..., Any]
_JSON_TYPES = {"string": str, "integer": int, "number": float, "boolean": bool, "array": list, "object": dict}
_models: "weakref.WeakKeyDictionary[Function, type[pydantic.BaseModel]]" = weakref.WeakKeyDictionary()
"""Creating one takes a millisecond. The keys are weak, since a tool may hold on to its episode's environment."""


class Tool:
    """An entry of `ToolEnv.tools`: a function, a method of the environment's class, or either with its own schema."""

    def __init__(self, given: Function | tuple[Function, Mapping[str, Any]], env: object) -> None:
        function, schema = given if isinstance(given, tuple | list) and len(given) == 2 else (given, None)
        if not callable(function) or not isinstance(schema, Mapping | None):
            raise UserError(f"A tool must be a function, or a pair of a function and its schema, not {excerpt(given)}.")
        if list(inspect.signature(function).parameters)[:1] == ["self"]:
            function = getattr(env, function.__name__, None) or function.__get__(env)
        self._function = function
        if schema is None:
            key = getattr(function, "__func__", function)
            if key not in _models:
                _models[key] = _arguments_model(function, None)
            self._model = _models[key]
            self.schema = _schema_of(function, self._model)
        else:
            described = {"name": getattr(function, "__name__", "tool"), **schema.get("function", schema)}
            self.schema = {"type": "function", "function": described}
            self._model = _arguments_model(function, described.get("parameters", {}).get("properties", {}))
        self.name: str = self.schema["function"]["name"]

    def bound(self, arguments: dict[str, Any]) -> Callable[[], Any]:
        """The call with these arguments. It raises ValueError, in words for the model, if they do not fit."""
        try:
            checked = self._model.model_validate(_as_typed(arguments, self._model))
        except pydantic.ValidationError as error:
            faults = "; ".join(f"{'.'.join(map(str, fault['loc']))}: {fault['msg']}" for fault in error.errors())
            raise ValueError(f"wrong arguments for {self.name}: {faults}") from None
        fields = self._model.model_fields
        values = {str(fields[key].alias): getattr(checked, key) for key in checked.model_fields_set}
        return partial(self._function, **values)


def _schema_of(function: Function, model: type[pydantic.BaseModel]) -> dict[str, Any]:
    """What transformers shows a model for this function. Where it would refuse one, the schema is completed."""
    from transformers.utils import chat_template_utils as utils  # It imports torch.

    detailed = model.model_json_schema()
    if "$defs" not in detailed:  # Of an enumeration or a data class, transformers would say only "object".
        with contextlib.suppress(utils.DocstringParsingException, utils.TypeHintParsingException):
            return utils.get_json_schema(function)
    docstring = re.sub(r"(?m)^(\s+\w+) \(.*?\):", r"\1:", f"\n{inspect.getdoc(function) or ''}")
    summary, descriptions, _ = utils.parse_google_format_docstring(docstring)
    for name, argument in detailed["properties"].items():
        argument.pop("title", None)
        argument.setdefault("description", (descriptions or {}).get(name, ""))
        kinds = [each for each in argument.get("anyOf", ()) if each != {"type": "null"}]
        if len(kinds) == 1:  # Chat templates read `type`, and many know no `anyOf`.
            del argument["anyOf"]
            argument.update(kinds[0], nullable=True)
    parameters = {key: detailed[key] for key in ("type", "properties", "required", "$defs") if key in detailed}
    described = {"name": function.__name__, "description": summary, "parameters": {"required": []} | parameters}
    return {"type": "function", "function": described}


def _arguments_model(function: Function, properties: Mapping[str, Any] | None) -> type[pydantic.BaseModel]:
    """`properties` are those of the user's own schema, whose types stand in for missing annotations."""
    signature = inspect.signature(function, eval_str=True).parameters.values()
    parameters = {each.name: each for each in signature if each.kind not in (each.VAR_KEYWORD, each.VAR_POSITIONAL)}
    if any(each.kind is each.VAR_KEYWORD for each in signature):
        optional = partial(inspect.Parameter, "any", inspect.Parameter.KEYWORD_ONLY, default=None)
        parameters = {name: optional() for name in properties or ()} | parameters
    fields: dict[str, Any] = {}
    for number, (name, parameter) in enumerate(parameters.items()):
        annotation = parameter.annotation
        if annotation is parameter.empty:
            if properties is None:
                raise UserError(f"The tool {function.__name__} needs a type annotation for its argument {name!r}.")
            annotation = _JSON_TYPES.get(str(properties.get(name, {}).get("type")), Any)
        default = ... if parameter.default is parameter.empty else parameter.default
        # By alias, since an argument may have a name that pydantic keeps for itself, such as `schema`.
        fields[f"field{number}"] = annotation, pydantic.Field(default, alias=name)
    return pydantic.create_model("Arguments", __config__=pydantic.ConfigDict(extra="forbid"), **fields)


def _as_typed(arguments: dict[str, Any], model: type[pydantic.BaseModel]) -> dict[str, Any]:
    """Gives each argument the first reading that its annotation accepts. A null that none takes means the default."""
    typed = dict(arguments)
    for field in model.model_fields.values():
        name = str(field.alias)
        if name not in arguments:
            continue
        readings = _readings(arguments[name], arguments.texts[name] if isinstance(arguments, TextArguments) else None)
        accepted = [reading for reading in readings if _accepts(field.annotation, reading)]
        if accepted:
            typed[name] = accepted[0]
        elif None in readings and not field.is_required():
            del typed[name]
        elif isinstance(arguments[name], bool):
            raise ValueError(f"the argument {name} cannot be true or false")
    return typed


def _readings(value: object, text: str | None) -> list[object]:
    """What the model may have meant. `text` is the argument as written, in a format that has no types."""
    if text is None:
        # A decimal is not among these, since 1.10 would become the text "1.1".
        if type(value) in (dict, list, int):
            return [value, json.dumps(value, ensure_ascii=False)]
        return [value]
    if text.strip() in ("null", "None"):
        return [None, text]
    readings: list[object] = [text, text.strip()] if isinstance(value, str) else [value, text]
    for decode in (json.loads, ast.literal_eval):
        with contextlib.suppress(ValueError, SyntaxError, TypeError, RecursionError, MemoryError):
            readings.append(decode(text.strip()))
    return readings


def _accepts(annotation: object, value: object) -> bool:
    try:
        accepted = pydantic.TypeAdapter(cast(Any, annotation)).validate_python(value)
    except pydantic.ValidationError:
        return False
    return isinstance(accepted, bool) or not isinstance(value, bool)  # pydantic would take true for 1.
