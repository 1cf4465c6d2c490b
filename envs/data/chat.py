"""Chat messages in a cell, in OpenAI's or ShareGPT's form."""

import ast
import re
from json import loads
from typing import Any

from lmrl import UserError
from lmrl.env_api.tool_calls import as_call
from lmrl.errors import excerpt
from lmrl.types import Messages

from ..text.instructions import looks_templated
from .layouts import field

_ROLES = {"human": "user", "gpt": "assistant", "observation": "tool"}
_ENCODED = re.compile(r"""\s*\[\s*\{\s*["'](?:role|content|from)["']""")


def as_messages(value: object, place: str) -> Messages | None:
    """None if the cell is not a conversation."""
    if isinstance(value, str):
        if not _ENCODED.match(value):
            return None
        value = _decoded(value, place)
    if hasattr(value, "tolist"):
        value = value.tolist()
    return [_message(item, place) for item in value] if isinstance(value, list | tuple) else None


def _decoded(text: str, place: str) -> Any:
    # A table that was saved as CSV holds its lists as JSON or as Python's repr.
    for decode in (loads, ast.literal_eval):
        try:
            return decode(text.strip())
        except (ValueError, SyntaxError, RecursionError, MemoryError):
            continue
    raise UserError(f"{place}: the chat messages cannot be decoded: {excerpt(text)}.")


def _message(item: object, place: str) -> dict[str, str]:
    role = field(item, "role") or field(item, "from")
    content = field(item, "content") or field(item, "value") or ""
    if isinstance(content, list) and all(isinstance(field(part, "text"), str) for part in content):
        content = "".join(field(part, "text") for part in content)
    if not isinstance(role, str) or not isinstance(content, str):
        raise UserError(f"{place}: a chat message needs a `role` and a text `content`, unlike {excerpt(item)}.")
    if reasoning := field(item, "reasoning_content"):
        content = f"<think>\n{reasoning}\n</think>\n\n{content}"
    role = role.strip().lower()
    role = _ROLES.get(role, role)
    # Where the model is to go on, the white space at the end matters.
    message: dict[str, Any] = {
        "role": role,
        "content": content.lstrip() if role == "assistant" or looks_templated(content) else content.strip(),
    }
    if calls := field(item, "tool_calls"):
        message["tool_calls"] = [{"type": "function", "function": _name_and_arguments(call, place)} for call in calls]
    return message


def _name_and_arguments(value: object, place: str) -> dict[str, Any]:
    call = as_call(value)
    if call.error:
        raise UserError(f"{place}: {call.error}, unlike {excerpt(value)}.")
    return {"name": call.name, "arguments": call.arguments}
