"""The model's chat template: from messages to the text that the model is given."""

import contextlib
from collections.abc import Sequence
from functools import cached_property
from typing import Any

import jinja2
from transformers import PreTrainedTokenizerBase

from lmrl.errors import UserError, first_line
from lmrl.types import Messages
from lmrl.types.pictures import with_parts

MARK = "9c41e7"
"""Stands for a message's content, to find what the template writes around it."""


def message(role: str, content: str = MARK) -> dict[str, str]:
    return {"role": role, "content": content}


def calling_message(calls: Sequence[tuple[str, dict[str, Any]]]) -> dict[str, Any]:
    """An assistant's message that calls tools, from each call's name and arguments."""
    tool_calls = [
        {"id": f"call{number:05d}", "type": "function", "function": {"name": name, "arguments": arguments}}
        for number, (name, arguments) in enumerate(calls)
    ]
    return {"role": "assistant", "content": "", "tool_calls": tool_calls}


class Template:
    """A tokenizer's chat template, with the variables that the user has set for it."""

    def __init__(self, tokenizer: PreTrainedTokenizerBase, arguments: dict[str, Any]) -> None:
        self._tokenizer = tokenizer
        self._arguments = arguments
        self.exists = bool(tokenizer.chat_template)

    def render(self, messages: Messages, has_pictures: bool = False, **arguments: Any) -> str:
        if has_pictures:
            messages = [with_parts(each) for each in messages]
        elif self._takes_only_parts:
            messages = [with_parts(each, has_pictures=False) for each in messages]
        return self._apply(messages, **arguments)

    @cached_property
    def _takes_only_parts(self) -> bool:
        """The templates of some vision models leave out a content that is plain text."""

        def shows(question: dict[str, Any]) -> bool:
            with contextlib.suppress(UserError):
                return MARK in self._apply([question])
            return False

        return not shows(message("user")) and shows(with_parts(message("user")))

    def _apply(self, messages: Messages, **arguments: Any) -> str:
        try:
            return self._tokenizer.apply_chat_template(messages, tokenize=False, **self._arguments | arguments)
        except (jinja2.TemplateError, TypeError, ValueError) as error:
            raise UserError(f"The model's chat template refuses the prompt: {first_line(error)}") from None

    def prompt(self, messages: Messages, **arguments: Any) -> str:
        """Ends where the model is to go on: in a new message, or in the assistant's last."""
        if not self.exists:
            return "\n\n".join(each["content"] for each in messages)
        *earlier, last = messages
        if not earlier and self.has_rendered(last["content"]):
            return last["content"]
        if last["role"] != "assistant" or not last["content"]:
            return self.render(
                earlier if last["role"] == "assistant" else messages, add_generation_prompt=True, **arguments
            )
        try:
            text = self.render(messages, continue_final_message=True, **arguments)
            if text.rstrip().endswith(last["content"].strip()):
                return text
        except UserError:
            pass
        # The template has changed the message, as those do that delete thinking.
        opening = self.render(earlier, add_generation_prompt=True, **arguments)
        return opening + without_second_think(opening, last["content"])

    def describes(self, tools: Sequence[dict[str, Any]], messages: Messages) -> bool:
        """Whether the template itself tells the model about these tools."""
        try:
            return self.prompt(messages, tools=list(tools)) != self.prompt(messages)
        except UserError:
            return False

    def has_rendered(self, text: str) -> bool:
        return self.exists and text.startswith(self._openings)

    @cached_property
    def surroundings(self) -> list[str]:
        """What the template writes around the messages of a short dialogue, with and without a system message."""
        dialogue = [message("user"), message("assistant"), message("user")]
        texts = []
        for messages in ([message("system"), *dialogue], dialogue, dialogue[:1]) if self.exists else ():
            try:
                texts.append(self.render(messages, add_generation_prompt=True))
            except UserError:
                continue
        return texts

    @cached_property
    def _openings(self) -> tuple[str, ...]:
        start = self._tokenizer.bos_token or ""
        added = self._tokenizer.get_added_vocab()
        openings = []
        for opening in (text.partition(MARK)[0] for text in self.surroundings):
            # After the template's first token of its own, the rest may differ, as a system message does.
            for lead in {start, ""}:
                token = max((t for t in added if opening.startswith(lead + t) and t != start), key=len, default=None)
                openings += [lead + token, token] if token else []
            first_line_of = opening.partition("\n")[0]
            openings += [opening, first_line_of + "\n"] if start and first_line_of.startswith(start) else [opening]
        return tuple(opening for opening in openings if opening.strip())


def without_second_think(opening: str, response: str) -> str:
    """A response that opens `<think>` after a prompt that already has."""
    if opening.rstrip().endswith("<think>") and response.lstrip().startswith("<think>"):
        return response.lstrip().removeprefix("<think>").lstrip("\n")
    return response
