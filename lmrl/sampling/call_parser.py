"""Chooses how a model's tool calls are read, by writing a call with its chat template and reading it back."""

import os
from collections.abc import Sequence
from functools import cached_property

from lmrl.env_api.tool_calls import as_call, calls_in
from lmrl.errors import UserError, excerpt
from lmrl.models.codec import Codec
from lmrl.models.dialogue import DialogueEncoder, Tools, with_calls_as_text
from lmrl.models.template import MARK, calling_message, message
from lmrl.types import Response, ToolCall

_QUESTION = [message("user", "?")]
_TEXT = f"    {MARK} one\ntwo"
_ARGUMENTS = {
    "text": {"type": "string", "description": "A text."},
    "count": {"type": "integer", "description": "A count."},
}
_PARAMETERS = {"type": "object", "properties": _ARGUMENTS, "required": list(_ARGUMENTS)}
_TOOLS = [{"type": "function", "function": {"name": "repeat", "description": "Repeats.", "parameters": _PARAMETERS}}]


class CallParser:
    """Reads a turn's tool calls with the tokenizer's own response template if that is exact, and else with lmrl's."""

    def __init__(self, codec: Codec) -> None:
        self._codec = codec
        self._encoder = DialogueEncoder(codec)

    def check(self) -> None:
        """Raises if the template writes calls in a form that cannot be read: they would be taken for answers."""
        self._uses_the_tokenizer  # noqa: B018

    def calls(self, before: Sequence[int], turn: Sequence[int], tools: Tools, in_thinking: bool) -> list[ToolCall]:
        """The calls in a sampled turn, which follows the tokens `before`."""
        own = self._by_lmrl(turn, in_thinking)
        # A tokenizer's parser passes over what it cannot match, so it may drop an argument of a malformed call.
        if not self._uses_the_tokenizer or (any(call.error for call in own) and self._knows_the_format):
            return own
        return self._by_tokenizer(before, turn, tools) or own

    def opening_of_call(self, name: str | None) -> tuple[str, str]:
        """How a turn begins that calls this tool, or any.

        Returns what the prompt must lose at its end, such as an open `<think>`, and the text that then follows.
        """
        if name is None:
            calls: list[tuple[str, dict]] = [("a", {}), ("b", {})]
        else:
            calls = [(name, {"a": 1}), (name, {})]
        turns = [calling_message([call]) for call in calls]
        if self._example() is None:
            prompt = ""
            texts = [with_calls_as_text(turn)["content"] for turn in turns]
        else:
            prompt = self._codec.template.prompt(_QUESTION, tools=_TOOLS)
            texts = [self._codec.template.render([*_QUESTION, turn], tools=_TOOLS) for turn in turns]
        # A tokenizer would join these characters with the next ones, so the model writes them itself.
        whole = os.path.commonprefix(texts).rstrip(" <{")
        start = _start_of_turn(prompt, whole)
        return prompt[start:], whole[start:]

    def _by_tokenizer(self, before: Sequence[int], turn: Sequence[int], tools: Tools) -> list[ToolCall]:
        return [as_call(call) for call in self._encoder.parsed_calls(before, turn, tools)]

    def _by_lmrl(self, turn: Sequence[int], in_thinking: bool) -> list[ToolCall]:
        # Some formats are made of special tokens that a reward is not shown.
        text = self._codec.decode_verbatim(turn[:-1] if turn[-1] in self._codec.end_tokens else turn)
        return calls_in(Response(text, starts_in_thinking=in_thinking))

    @cached_property
    def _knows_the_format(self) -> bool:
        example = self._example()
        return example is not None and _is_the_example(self._by_lmrl(example[1], in_thinking=False))

    @cached_property
    def _uses_the_tokenizer(self) -> bool:
        example = self._example()
        if example is None:
            return True
        before, turn = example
        if _is_the_example(self._by_tokenizer(before, turn, _TOOLS)):
            return True
        if self._knows_the_format:
            return False
        raise UserError(
            f"The chat template writes a tool call as {excerpt(self._codec.decode_verbatim(turn), 200)}, which lmrl "
            "cannot read, so calls would be taken for final answers. Give the tokenizer a `response_template`, or set "
            "language_model.chat_template to one with a known format."
        )

    def _example(self) -> tuple[list[int], list[int]] | None:
        """The ids of a prompt and of a call after it. None if the template has no format of its own for calls."""
        template = self._codec.template
        if not template.exists or not template.describes(_TOOLS, _QUESTION):
            return None
        try:
            prompt = template.prompt(_QUESTION, tools=_TOOLS)
            whole = template.render(
                [*_QUESTION, calling_message([("repeat", {"text": _TEXT, "count": 3})])], tools=_TOOLS
            )
        except UserError:
            return None
        if MARK not in whole:
            return None
        shared = _start_of_turn(prompt, whole)
        prompt_ids = self._codec.encode(whole[:shared])
        turn = self._codec.encode(whole[shared:])
        ends = [place for place, token in enumerate(turn) if token in self._codec.end_tokens]
        return prompt_ids, turn[: ends[0] + 1] if ends else turn


def _start_of_turn(prompt: str, whole: str) -> int:
    """Where the model's own words begin in `whole`, which is the dialogue of `prompt` with one more turn."""
    shared = len(os.path.commonprefix([prompt, whole]))
    # The prompt may open a thinking block that this turn lacks. The tag in which they differ must stay whole.
    if shared < len(prompt) and whole.rfind("<", 0, shared) > whole.rfind(">", 0, shared):
        return whole.rfind("<", 0, shared)
    return shared


def _is_the_example(calls: list[ToolCall]) -> bool:
    if len(calls) != 1 or calls[0].name != "repeat":
        return False
    return calls[0].arguments.get("text") == _TEXT and str(calls[0].arguments.get("count")) == "3"
