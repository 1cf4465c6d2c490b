"""Chat messages in a cell, in OpenAI's or ShareGPT's form."""

import ast
import contextlib
import re
from json import loads
from typing import Any

from lmrl import UserError
from lmrl.env_api.tool_calls import as_call
from lmrl.errors import excerpt
from lmrl.types import Messages
from lmrl.types.pictures import flatten_parts

from ..text.instructions import looks_templated
from .layouts import field

_ROLES = {
    "human": "user",
    **dict.fromkeys(["gpt", "chatgpt", "bot", "model"], "assistant"),
    **dict.fromkeys(["observation", "function", "function_response", "tool_response", "ipython"], "tool"),
}
_CALLING_ROLES = ("function_call", "tool_call")
"""ShareGPT gives a call a message of its own, whose content is the call as JSON."""
_REASONING_FIELDS = ("reasoning_content", "thinking", "reasoning")
_WEIGHT_FIELDS = ("weight", "train", "training", "loss")
"""With 0 or false in one of these, a turn is not learned."""
_BEFORE_A_TURN = re.compile(r"\A(?:\s*\n)?(?: (?=\S)|\s+\Z)?")
"""White space that is not the indentation of code."""
_ENCODED = re.compile(r"""\s*\[\s*\{\s*["'](?:role|content|from)["']""")


def as_messages(value: object, place: str, is_padded: bool = False) -> Messages | None:
    """The cell's messages, or None if it is not a conversation.

    Parquet and Arrow give every call the arguments of all calls, with nulls. `is_padded` leaves those out.
    """
    if isinstance(value, str):
        if not _ENCODED.match(value):
            return None
        value = decoded_cell(value, place)
        is_padded = False
    if hasattr(value, "tolist"):
        value = value.tolist()
    if not isinstance(value, list | tuple):
        return None
    messages: list[dict[str, Any]] = []
    for item in value:
        message = _message(item, place, is_padded)
        if messages and messages[-1]["role"] == "assistant" and message.get("tool_calls") and not message["content"]:
            messages[-1].setdefault("tool_calls", []).extend(message["tool_calls"])  # One turn, written as several.
        else:
            messages.append(message)
    return messages


def as_history(value: object, place: str) -> Messages:
    """Earlier turns, as messages or as Alpaca's pairs of a question and its answer. Any other cell has none."""
    if isinstance(value, str) and re.match(r"\s*\[\s*[\[(]", value):
        value = decoded_cell(value, place)
    if isinstance(value, list) and all(isinstance(pair, list | tuple) and len(pair) == 2 for pair in value):
        value = [
            {"role": role, "content": text}
            for pair in value
            for role, text in zip(("user", "assistant"), pair, strict=True)
        ]
    is_chat = isinstance(value, str) or (
        isinstance(value, list) and all(field(item, "role") or field(item, "from") for item in value)
    )
    if is_chat:
        return as_messages(value, place) or []
    return []


def as_tools(value: object, place: str) -> list[dict[str, Any]]:
    """A `tools` cell in the form that chat templates take."""
    if isinstance(value, str):
        tools = decoded_cell(value, place)
    else:
        tools = _without_nulls(value)
    if not isinstance(tools, list) or not all(isinstance(tool, dict | str) for tool in tools):
        raise UserError(f"{place}: `tools` must be a list of function schemas, not {excerpt(value)}.")
    schemas = [decoded_cell(tool, place) if isinstance(tool, str) else tool for tool in tools]
    return [each if "function" in each else {"type": "function", "function": each} for each in schemas]


def trimmed(text: str) -> str:
    """Without the white space around it. A line break at its end stays, since a base model goes on from there."""
    if looks_templated(text):
        return text
    is_line_end = "\n" in text[len(text.rstrip()) :]
    if is_line_end:
        return text.lstrip()
    return text.strip()


def decoded_cell(text: str, place: str) -> Any:
    """A table that was saved as CSV holds its lists as JSON or as Python's repr."""
    for decode in (loads, ast.literal_eval):
        try:
            return decode(text.strip())
        except (ValueError, SyntaxError, RecursionError, MemoryError):
            continue
    raise UserError(f"{place}: the chat messages, tool calls or pictures cannot be decoded: {excerpt(text)}.")


def _message(item: object, place: str, is_padded: bool) -> dict[str, Any]:
    role = field(item, "role") or field(item, "from")
    content = field(item, "content") or field(item, "value") or ""
    images: list[Any] = []
    if isinstance(content, list):
        with contextlib.suppress(ValueError):
            content, images = flatten_parts(content)
    if not isinstance(role, str) or not isinstance(content, str):
        raise UserError(f"{place}: a chat message needs a `role` and a text `content`. Got {excerpt(item)}.")
    role = role.strip().lower()
    calls = field(item, "tool_calls") or field(item, "function_call") or []
    if role in _CALLING_ROLES:
        thinking, closer, calls = content.rpartition("</think>")
        role = "assistant"
        content = thinking + closer
    reasoning = next(filter(None, (field(item, name) for name in _REASONING_FIELDS)), None)
    if reasoning and "</think>" not in content:
        content = f"<think>\n{reasoning}\n</think>\n\n{content}"
    role = _ROLES.get(role, role)
    # Where the model is to go on, the white space at the end matters.
    if role == "assistant":
        content = _BEFORE_A_TURN.sub("", content)
    else:
        content = trimmed(content)
    message: dict[str, Any] = {"role": role, "content": content}
    if images:
        message["images"] = images  # `take_pictures` takes them out.
    if calls:
        message["tool_calls"] = _tool_calls(calls, place, is_padded)
    if role == "assistant" and any(field(item, name) == 0 for name in _WEIGHT_FIELDS):
        message["weight"] = 0
    if role == "tool":
        message.update({key: field(item, key) for key in ("name", "tool_call_id") if field(item, key)})
    return message


def _tool_calls(given: object, place: str, is_padded: bool) -> list[dict[str, Any]]:
    if isinstance(given, str):
        given = decoded_cell(given.strip().removeprefix("<tool_call>").removesuffix("</tool_call>"), place)
        is_padded = False
    calls: list[dict[str, Any]] = []
    for value in given if isinstance(given, list | tuple) else [given]:
        # Arguments that are JSON text have no padding, and keep their nulls.
        call = as_call(_without_nulls(value) if is_padded else value)
        if call.error:
            raise UserError(f"{place}: {call.error}. Got {excerpt(value)}.")
        calls.append({"type": "function", "function": {"name": call.name, "arguments": call.arguments}})
        if field(value, "id"):
            calls[-1]["id"] = field(value, "id")
    return calls


def _without_nulls(value: object) -> object:
    if isinstance(value, dict):
        return {key: _without_nulls(item) for key, item in value.items() if item is not None}
    if isinstance(value, list):
        return [_without_nulls(item) for item in value]
    return value
