"""Assembles a row's prompt, or its whole dialogue, from its columns."""

import math
from collections.abc import Sequence
from typing import Any

from lmrl import UserError
from lmrl.errors import excerpt
from lmrl.types import Messages

from ..text.choices import shown_choices, with_choices
from ..text.instructions import looks_templated
from .chat import as_history, as_messages, as_tools, trimmed
from .layouts import SYSTEM_COLUMNS, field
from .multiple_choice import Choices
from .options import Row

_WHOLE_DIALOGUES = ("messages", "conversations")


def is_filled(value: object) -> bool:
    """Whether a cell holds anything."""
    if isinstance(value, float):
        return not math.isnan(value)
    if isinstance(value, str):
        return bool(value.strip())
    return value is not None


def messages_in(row: Row, value: object) -> Messages | None:
    """The messages in one of the row's cells, or None if it is no conversation."""
    return as_messages(value, row.place, is_padded=row.unit == "row")


def conversation(row: Row, columns: Sequence[str], choices: Choices | None, for_training: bool = False) -> Messages:
    """The prompt, which ends with the user's or a tool's message, or for training all messages. Empty if it is."""
    messages: list[Any] = _given_messages(row, columns)
    if len(messages) == 1 and "history" not in columns:
        messages = as_history(field(row.fields, "history"), row.place) + messages
    if not for_training:
        messages = [{key: value for key, value in each.items() if key != "weight"} for each in messages]
        # A whole dialogue that ends with the assistant's answer shows a solution, of which its tool calls are a part.
        is_solved = columns[0] in _WHOLE_DIALOGUES and messages and messages[-1]["role"] == "assistant"
        last_roles = ("user",) if is_solved else ("user", "tool")
        while messages and messages[-1]["role"] not in last_roles:
            messages.pop()
    if not messages or not (messages[-1]["content"] or messages[-1].get("tool_calls")):
        return []
    if choices and list(shown_choices(messages[-1]["content"]).values()) != choices.texts:
        messages[-1]["content"] = with_choices(messages[-1]["content"].rstrip(), choices.texts)
    system = next(filter(is_filled, (field(row.fields, name) for name in SYSTEM_COLUMNS)), None)
    if isinstance(system, str) and messages[0]["role"] != "system" and not looks_templated(messages[0]["content"]):
        messages.insert(0, {"role": "system", "content": system.strip()})
    tools = field(row.fields, "tools")
    if is_filled(tools) and tools and for_training:
        messages[0]["tools"] = as_tools(tools, row.place)
    elif is_filled(tools) and tools and messages[-1]["role"] == "tool":
        messages[-1]["tools"] = as_tools(tools, row.place)
    return messages


def _given_messages(row: Row, columns: Sequence[str]) -> Messages:
    values = [value for value in (field(row.fields, column) for column in columns) if is_filled(value)]
    messages = messages_in(row, values[0]) if len(values) == 1 else None
    if messages is not None:
        return messages
    if not all(isinstance(value, str) for value in values):
        raise UserError(
            f"{row.place}: {columns[-1]!r} must hold the problem's text or chat messages, not {excerpt(values[-1])}."
        )
    if list(columns) == ["prompt"]:  # This column is the model's input to the letter.
        return [{"role": "user", "content": "".join(values)}]
    texts = [*(value.strip() for value in values[:-1]), *map(trimmed, values[-1:])]
    return [{"role": "user", "content": " ".join(texts)}]


def split_at_problem(messages: Messages) -> tuple[Messages, str, Messages]:
    """What precedes the user's last message, that message's text, and the tool calls and results that follow it."""
    places = [place for place, message in enumerate(messages) if message["role"] == "user"]
    last = places[-1] if places else len(messages) - 1
    return messages[:last], messages[last]["content"], messages[last + 1 :]


def prefill(row: Row, columns: Sequence[str]) -> str:
    """The assistant's last message, which the model is to continue. In a whole dialogue, that is a solution instead."""
    value = field(row.fields, columns[0])
    messages = messages_in(row, value) if is_filled(value) and columns[0] not in _WHOLE_DIALOGUES else None
    if messages and messages[-1]["role"] == "assistant":
        return messages[-1]["content"]
    return ""


def split_last_turn(messages: Messages) -> tuple[Messages, list[str]]:
    """All before the last turn to be learned, and that turn's text. A last turn with tool calls stays a message."""
    while messages and (messages[-1]["role"] != "assistant" or "weight" in messages[-1]):
        messages.pop()
    if not messages or "tool_calls" in messages[-1]:
        return messages, []
    return messages[:-1], [messages[-1]["content"].rstrip()]
