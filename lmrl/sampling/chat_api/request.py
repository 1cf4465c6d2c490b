"""Reads a request to the chat API, and refuses what lmrl cannot do exactly."""

import json
from typing import Annotated, Any, Literal

import pydantic
from openai.types.chat import ChatCompletionFunctionToolParam, ChatCompletionNamedToolChoiceParam

from lmrl.errors import excerpt
from lmrl.types import Messages

MAX_CHOICES = 128
_NEUTRAL: dict[str, list[object]] = {
    "frequency_penalty": [0],
    "presence_penalty": [0],
    "repetition_penalty": [1],
    "logit_bias": [{}],
    "top_k": [0, -1],
    "min_p": [0],
    "response_format": [{"type": "text"}],
}
"""The settings that would change the distribution, each with the values at which it does not."""
_WITHOUT_EFFECT = {
    "metadata",
    "modalities",
    "prediction",
    "prompt_cache_key",
    "prompt_cache_retention",
    "safety_identifier",
    "service_tier",
    "store",
    "user",
    "verbosity",
}
_TOOLS = pydantic.TypeAdapter(list[ChatCompletionFunctionToolParam])


class ApiError(Exception):
    """What a client gets in place of a reply. Its status is one after which clients do not try again."""

    def __init__(self, message: str, code: str = "invalid_request", status: int = 400) -> None:
        super().__init__(message)
        self.code = code
        self.status = status


class UnsupportedRequest(ApiError):
    """The client has asked for a feature that lmrl lacks, so the model is not to blame."""

    def __init__(self, message: str) -> None:
        super().__init__(message, "unsupported")


class _Function(pydantic.BaseModel):
    name: str
    arguments: str | dict[str, Any] = "{}"


class _ToolCall(pydantic.BaseModel):
    id: str = ""
    function: _Function

    def for_template(self) -> dict[str, Any]:
        """Templates expect the arguments as a mapping, and the API sends them as JSON text."""
        arguments = self.function.arguments
        if isinstance(arguments, str):
            try:
                arguments = json.loads(arguments or "{}")
            except (ValueError, RecursionError):
                raise ApiError(f"The arguments of a tool call are not JSON: {excerpt(arguments)}.") from None
        return {"id": self.id, "type": "function", "function": {"name": self.function.name, "arguments": arguments}}


class _Part(pydantic.BaseModel):
    type: str
    text: str = ""


class _Message(pydantic.BaseModel):
    role: Literal["system", "developer", "user", "assistant", "tool"]
    content: str | list[_Part] | None = None
    name: str | None = None
    tool_call_id: str | None = None
    tool_calls: list[_ToolCall] | None = None
    reasoning_content: str | None = None
    reasoning: str | None = None

    def for_template(self) -> dict[str, Any]:
        role = "system" if self.role == "developer" else self.role
        message: dict[str, Any] = {"role": role, "content": self._text()}
        message |= self.model_dump(include={"name", "tool_call_id"}, exclude_none=True)
        if self.tool_calls:
            message["tool_calls"] = [call.for_template() for call in self.tool_calls]
        reasoning = self.reasoning_content or self.reasoning
        if reasoning:  # Templates know it by either name.
            message |= {"reasoning_content": reasoning, "reasoning": reasoning}
        return message

    def _text(self) -> str:
        if not isinstance(self.content, list):
            return self.content or ""
        for part in self.content:
            if part.type != "text":
                raise UnsupportedRequest(f"A message has a part of the type {excerpt(part.type)}. Send only text.")
        return "\n".join(part.text for part in self.content)


class ChatRequest(pydantic.BaseModel):
    """The body of `POST /v1/chat/completions`. A field that is null counts as not given."""

    model_config = pydantic.ConfigDict(extra="allow")

    messages: Annotated[list[_Message], pydantic.Field(min_length=1)]
    model: str = ""
    tools: list[dict[str, Any]] = []
    """As they were sent, since the order of their keys shows in the prompt."""
    tool_choice: Literal["auto", "none", "required"] | ChatCompletionNamedToolChoiceParam = "auto"
    parallel_tool_calls: bool = True
    stop: str | list[str] = []
    n: Annotated[int, pydantic.Field(ge=1, le=MAX_CHOICES)] = 1
    max_tokens: pydantic.PositiveInt | None = None
    max_completion_tokens: pydantic.PositiveInt | None = None
    temperature: Annotated[float, pydantic.Field(ge=0, allow_inf_nan=False)] | None = None
    top_p: Annotated[float, pydantic.Field(ge=0, le=1)] | None = None
    seed: int | None = None
    stream: bool = False
    stream_options: dict[str, Any] = {}
    reasoning_effort: str | None = None
    chat_template_kwargs: dict[str, Any] = {}

    @property
    def template_messages(self) -> Messages:
        return [message.for_template() for message in self.messages]

    @property
    def stop_strings(self) -> list[str]:
        stops = [self.stop] if isinstance(self.stop, str) else self.stop
        return [stop for stop in stops if stop]

    @property
    def token_limit(self) -> int | None:
        return self.max_completion_tokens or self.max_tokens

    @property
    def tool_names(self) -> list[str]:
        return [tool["function"]["name"] for tool in self.tools]

    @property
    def chosen_tool(self) -> str | None:
        """The tool that must be called, if the request leaves only one."""
        if isinstance(self.tool_choice, dict):
            return self.tool_choice["function"]["name"]
        if self.tool_choice == "required" and len(self.tools) == 1:
            return self.tool_names[0]
        return None

    @property
    def requires_a_call(self) -> bool:
        return self.tool_choice not in ("auto", "none")


def read_request(body: bytes) -> ChatRequest:
    """Raises an `ApiError` unless this is a request that lmrl can answer as it is meant."""
    try:
        fields = json.loads(body)
    except (ValueError, RecursionError):
        raise ApiError("The request is not valid JSON.") from None
    if not isinstance(fields, dict):
        raise ApiError("The request must be a JSON object.")
    try:
        request = ChatRequest.model_validate(_without_nulls(fields))
    except pydantic.ValidationError as error:
        fault = error.errors()[0]
        raise ApiError(f"The request's {'.'.join(map(str, fault['loc']))} is wrong: {fault['msg']}.") from None
    for name, value in (request.model_extra or {}).items():
        _check_setting(name, value)
    _check_tools(request)
    return request


def _without_nulls(fields: dict[str, Any]) -> dict[str, Any]:
    return {name: value for name, value in fields.items() if value is not None}


def _check_setting(name: str, value: object) -> None:
    if name in _NEUTRAL and value not in _NEUTRAL[name]:
        advice = "Leave it out."
        if name == "response_format":
            advice = "Ask for the format in the prompt, or take the result from a tool call."
        raise UnsupportedRequest(
            f"lmrl refuses {name}={excerpt(value)}, because the reply would then come from another distribution than "
            f"the one on which lmrl trains a model. {advice}"
        )
    if value and name not in _NEUTRAL and name not in _WITHOUT_EFFECT:
        raise UnsupportedRequest(f"lmrl does not support {excerpt(name)} in a request. Leave it out.")


def _check_tools(request: ChatRequest) -> None:
    try:
        _TOOLS.validate_python([tool | {"function": _without_nulls(tool["function"])} for tool in request.tools])
    except (pydantic.ValidationError, KeyError, AttributeError):
        example = '{"type": "function", "function": {"name": …, "parameters": …}}'
        raise UnsupportedRequest(f"Each of the request's tools must be a function, written as {example}.") from None
    if request.requires_a_call and not request.tools:
        raise ApiError("tool_choice asks for a call, but the request has no tools.")
    if request.chosen_tool is not None and request.chosen_tool not in request.tool_names:
        raise ApiError(f"tool_choice names {excerpt(request.chosen_tool)}, which is not among the request's tools.")
