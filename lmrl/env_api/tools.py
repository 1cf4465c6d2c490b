"""`lmrl.ToolEnv`: an environment whose model may call plain Python functions before it answers."""

import ast
import contextlib
import inspect
import json
import re
from collections.abc import Callable, Mapping, Sequence
from functools import lru_cache, partial
from typing import Any, cast

import pydantic

from lmrl.concurrency import background
from lmrl.env_api.text_env import TextEnv
from lmrl.env_api.tool_calls import TextArguments, calls_in
from lmrl.errors import ToolFailure, UserError, first_line, suggest
from lmrl.types import Messages, ToolCall


class ToolEnv(TextEnv):
    """A `TextEnv` whose model may call Python functions before it answers. It needs `env_runners.max_turns` above 1.

    A response with tool calls is answered with their results. One without is final, and goes to `reward`.

    Example:
        def add(a: int, b: int) -> int:
            "Adds two numbers."
            return a + b

        class Sums(lmrl.ToolEnv):
            tools = [add]

            def problems(self):
                return [lmrl.Problem("What is 1234 + 4321?", "5555")]

            def reward(self, problem, response):
                return float(problem.answer in response)
    """

    tools: Sequence[Callable[..., Any]] = ()
    """Functions with annotated arguments. The model is shown their names, arguments and docstrings."""
    tool_timeout_s: float = 10.0
    max_tool_output: int = 2000
    """In characters."""

    def reset(self, *, seed: int | None = None, options: dict[str, Any] | None = None) -> tuple[str, dict[str, Any]]:
        if self._defines_reward_group:
            raise UserError(
                f"{type(self).__name__}: `reward_group` works only for episodes of a single step, so an environment "
                "with tools cannot use it. Define `reward` instead."
            )
        prompt, info = super().reset(seed=seed, options=options)
        self._counts = {"tool_calls": 0, "tool_errors": 0, "tool_timeouts": 0, "malformed_calls": 0}
        return prompt, info | {"tools": [schema_of(tool) for tool in self.tools]}

    def step(self, action: str) -> tuple[Any, float, bool, bool, dict[str, Any]]:
        calls = getattr(action, "tool_calls", None) or calls_in(action)
        if not calls:
            *outcome, info = super().step(action)
            return *outcome, self._counts | info  # type: ignore[return-value]
        results: Messages = [{"role": "tool", "name": call.name, "content": self._result_of(call)} for call in calls]
        return (
            "\n".join(result["content"] for result in results),
            0.0,
            False,
            False,
            self._counts | {"messages": results},
        )

    def _result_of(self, call: ToolCall) -> str:
        self._counts["tool_calls"] += 1
        try:
            function = self._bound(call)
        except ValueError as error:
            self._counts["malformed_calls"] += 1
            return self._limited(f"Error: {error}")
        try:
            result = background.start(background.call(function, self.setting("tool_timeout_s"))).result()
        except ToolFailure:
            raise
        except Exception as error:
            self._counts["tool_errors"] += 1
            self._counts["tool_timeouts"] += isinstance(error, TimeoutError)
            return self._limited(f"Error: {type(error).__name__}: {first_line(error)}")
        return self._limited(result if isinstance(result, str) else json.dumps(result, default=str, ensure_ascii=False))

    def _bound(self, call: ToolCall) -> Callable[[], Any]:
        by_name = {tool.__name__: tool for tool in self.tools}
        if call.error:
            raise ValueError(call.error)
        if call.name not in by_name:
            raise ValueError(f"there is no tool {call.name!r}. {suggest(call.name, by_name)}")
        model = _arguments_model(by_name[call.name])
        try:
            arguments = model.model_validate(_as_typed(call.arguments, model))
        except pydantic.ValidationError as error:
            faults = "; ".join(f"{'.'.join(map(str, fault['loc']))}: {fault['msg']}" for fault in error.errors())
            raise ValueError(f"wrong arguments for {call.name}: {faults}") from None
        fields = type(arguments).model_fields
        return partial(by_name[call.name], **{str(fields[key].alias): value for key, value in arguments})

    def _limited(self, text: str) -> str:
        limit = self.setting("max_tool_output")
        return text if len(text) <= limit else f"{text[:limit]}… (cut off)"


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
    return typed


def _readings(value: object, text: str | None) -> list[object]:
    """What the model may have meant. `text` is the argument as written, in a format that has no types."""
    if text is None:
        return [value, json.dumps(value, ensure_ascii=False)] if isinstance(value, dict | list) else [value]
    if text.strip() in ("null", "None"):
        return [None, text]
    readings: list[object] = [text, text.strip()] if isinstance(value, str) else [value, text]
    for decode in (json.loads, ast.literal_eval):
        with contextlib.suppress(ValueError, SyntaxError, TypeError, RecursionError, MemoryError):
            readings.append(decode(text.strip()))
    return readings


def _accepts(annotation: object, value: object) -> bool:
    try:
        pydantic.TypeAdapter(cast(Any, annotation)).validate_python(value)
    except pydantic.ValidationError:
        return False
    return True


def schema_of(tool: Callable[..., Any]) -> dict[str, Any]:
    """In the form that chat templates take. Arguments are described under `Args:` in the docstring, if at all."""
    summary, _, notes = (inspect.getdoc(tool) or "").partition("Args:")
    described = dict(re.findall(r"^\s*(\w+)(?: \(.*?\))?: *(.+)", notes, re.MULTILINE))
    parameters = _arguments_model(tool).model_json_schema()
    for name, argument in parameters["properties"].items():
        argument.pop("title", None)
        argument.setdefault("description", described.get(name, ""))
    kept = {key: parameters[key] for key in ("type", "properties", "required", "$defs") if key in parameters}
    function = {"name": tool.__name__, "description": summary.strip(), "parameters": {"required": []} | kept}
    return {"type": "function", "function": function}


@lru_cache(maxsize=1024)
def _arguments_model(tool: Callable[..., Any]) -> type[pydantic.BaseModel]:
    fields: dict[str, Any] = {}
    parameters: Mapping[str, inspect.Parameter] = inspect.signature(tool, eval_str=True).parameters
    for number, (name, parameter) in enumerate(parameters.items()):
        if parameter.annotation is parameter.empty:
            raise UserError(f"The tool {tool.__name__} needs a type annotation for its argument {name!r}.")
        default = ... if parameter.default is parameter.empty else parameter.default
        # By alias, since an argument may have a name that pydantic keeps for itself, such as `schema`.
        fields[f"field{number}"] = parameter.annotation, pydantic.Field(default, alias=name)
    settings = pydantic.ConfigDict(extra="forbid", coerce_numbers_to_str=True)
    return pydantic.create_model(tool.__name__, __config__=settings, **fields)
