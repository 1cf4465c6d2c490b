"""Dialogues as token ids: an opening with its tools, what joins one turn to the next, and a whole new context."""

import contextlib
import json
import re
from collections.abc import Callable, Iterable, Sequence
from functools import cached_property
from itertools import groupby
from typing import Any

from lmrl.errors import UserError
from lmrl.files.decoding import without_surrogates
from lmrl.models.codec import Codec, leaves_thinking_open
from lmrl.models.template import MARK, calling_message, message, without_second_think
from lmrl.models.vision import PictureProcessor
from lmrl.types import Messages
from lmrl.types.pictures import Image, PromptPictures, with_marks
from lmrl.types.thinking import opens_thinking

Tools = Sequence[dict[str, Any]]

_LAST_TURN = f"{MARK}a"
_CUT = f"{MARK}b"
_TOOLS_PREAMBLE = (
    "You can call these tools:\n{tools}\nTo call one, write "
    '<tool_call>{{"name": "the name", "arguments": {{"argument": "value"}}}}</tool_call> and wait for the result.'
)


class DialogueEncoder:
    """Encodes a dialogue. One that grows is encoded turn by turn, so that sampled tokens are never tokenized again."""

    def __init__(self, codec: Codec) -> None:
        self._codec = codec
        self._template = codec.template
        self.thinking_closed = 0
        """How many turns of demonstrations have been given the `</think>` that they lacked."""
        added = codec.tokenizer.added_tokens_decoder.values()
        markup = [t.content for t in added if len(t.content.strip()) > 1 and (t.special or not t.content[0].isalnum())]
        self._markup = _beginnings_of(markup)
        self._framing = _beginnings_of(codec.tokenizer.convert_ids_to_tokens(sorted(codec.framing_tokens)))

    def opening(self, prompt: str | Messages, tools: Tools = ()) -> tuple[list[int], bool]:
        """As `Codec.encode_prompt`, with the tools described by the template, or in words where it knows none."""
        messages: list[Any] = [message("user", prompt)] if isinstance(prompt, str) else prompt
        tools = tools or next((each["tools"] for each in messages if "tools" in each), ())
        messages, arguments = self._with_tools(messages, tools)
        return self._codec.encode_prompt(messages, **arguments)

    def opening_with_pictures(
        self, prompt: str | Messages, tools: Tools, images: Sequence[Image]
    ) -> tuple[list[int], bool, PromptPictures | None]:
        """As `opening`, for a prompt that may have pictures."""
        if not images:
            return *self.opening(prompt, tools), None
        processor = self._processor  # First, since it refuses a model that cannot see.
        messages, arguments = self._with_tools(with_marks(prompt, len(images)), tools)
        text = without_surrogates(self._template.prompt(messages, has_pictures=True, **arguments))
        pictures = processor.expand(text, images)
        return pictures.ids.tolist(), leaves_thinking_open(messages, text), pictures

    @cached_property
    def _processor(self) -> PictureProcessor:
        return PictureProcessor(self._codec.source)

    def _with_tools(self, messages: Messages, tools: Tools) -> tuple[Messages, dict[str, Any]]:
        """The messages and the arguments with which the template tells the model about the tools."""
        if not tools:
            return messages, {}
        if self._template.describes(tools, messages):
            return messages, {"tools": list(tools)}
        preamble = _TOOLS_PREAMBLE.format(tools="\n".join(json.dumps(tool["function"]) for tool in tools))
        first, *rest = messages
        return [first | {"content": f"{preamble}\n\n{first['content']}"}, *rest], {}

    def context(
        self, messages: Messages, tools: Tools = (), variables: dict[str, Any] | None = None, dropped: str = ""
    ) -> tuple[list[int], bool]:
        """A whole dialogue, rendered afresh, and whether it leaves `<think>` open.

        No message can forge a turn: the tokens that frame a message stay text where one spells them out. `variables`
        go to the template, and `dropped` is left off the end of what it writes.
        """
        safe = _cut_up(self._as_the_template_shows(messages), self._framing)
        safe, arguments = self._with_tools(safe, tools)
        text = self._template.prompt(safe, **(variables or {}), **arguments).removesuffix(dropped)
        return self._encode_pieces(text, self._codec.encode_rendered), leaves_thinking_open(safe, text)

    def _as_the_template_shows(self, messages: Messages) -> Messages:
        """Calls and results that the template would leave out become ordinary text."""
        shows_calls, shows_results = self._shows_calls_and_results
        shown: Messages = []
        for is_result, members in groupby(messages, lambda each: each["role"] == "tool"):
            if is_result and not shows_results:
                shown.append(message("user", "\n".join(each["content"] for each in members)))
            elif shows_calls:
                shown += members
            else:
                shown += map(with_calls_as_text, members)
        return shown

    @cached_property
    def _shows_calls_and_results(self) -> tuple[bool, bool]:
        def shows(*messages: dict[str, Any]) -> bool:
            with contextlib.suppress(UserError):
                return not self._template.exists or _LAST_TURN in self._template.render([message("user"), *messages])
            return False

        shows_calls = self._template.exists and shows(calling_message([("tool", {"text": _LAST_TURN})]))
        calling = calling_message([("tool", {"text": "?"})])
        result = message("tool", _LAST_TURN) | {"name": "tool", "tool_call_id": calling["tool_calls"][0]["id"]}
        return shows_calls, shows(calling if shows_calls else with_calls_as_text(calling), result)

    def _encode_pieces(self, text: str, encode_first: Callable[[str], list[int]]) -> list[int]:
        first, *later = text.split(_CUT)
        return encode_first(first) + [token for piece in later for token in self._codec.encode_inside(piece)]

    def joining(self, history: Messages, observation: Messages, last_token: int) -> tuple[list[int], bool]:
        """What follows a sampled turn up to the next one, and whether it leaves `<think>` open.

        The template is shown stand-ins for the turns so far, so whatever it would do to them cannot matter.
        """
        text = self._after_turn(history, _cut_up(observation, self._markup))
        ids = self._encode_pieces(text, self._codec.encode_inside)
        closing = next((place for place, token in enumerate(ids[:4]) if token in self._codec.end_tokens), None)
        if closing is not None and ids[closing] == last_token:
            ids = ids[closing + 1 :]
        return ids, opens_thinking(text)

    def _after_turn(self, history: Messages, observation: Messages) -> str:
        if not self._template.exists:
            return "".join(f"\n\n{each['content']}" for each in observation) + "\n\n"
        earlier = [each if each["role"] == "system" else message(each["role"]) for each in history]
        as_user = [message("user", "\n".join(each["content"] for each in observation))]
        failure = UserError(
            "The model's chat template leaves out a later turn of the conversation, so lmrl cannot use it for episodes "
            "of several turns. Set language_model.chat_template to another template."
        )
        # Some templates know no tool role, or take only turns that alternate.
        for before, after in ((earlier, observation), (_alternating(earlier), as_user)):
            if after is as_user and (results := self._after_tool_calls(before, observation)):
                return results
            try:
                text = self._template.render(
                    [*before, message("assistant", _LAST_TURN), *after], add_generation_prompt=True
                )
            except UserError as error:
                failure = error
                continue
            _, found, joining = text.partition(_LAST_TURN)
            if found and all(_is_shown(each["content"], joining) for each in after):
                return joining
        raise failure

    def _after_tool_calls(self, earlier: Messages, observation: Messages) -> str | None:
        """For templates that show a tool's result only after its call, as those of gpt-oss and Gemma 4 do."""
        if any(each["role"] != "tool" for each in observation):
            return None
        calling = calling_message([(each.get("name") or "tool", {"text": _LAST_TURN}) for each in observation])
        results = [
            each | {"tool_call_id": call["id"]} for each, call in zip(observation, calling["tool_calls"], strict=True)
        ]
        try:
            text = self._template.render([*earlier, calling, *results], add_generation_prompt=True)
        except UserError:
            return None
        rest = text.rpartition(_LAST_TURN)[2]
        closers = self._codec.tokenizer.convert_ids_to_tokens(self._codec.end_tokens)
        starts = [rest.index(closer) for closer in closers if closer and closer in rest]
        joining = rest[min(starts) :] if starts and _LAST_TURN in text else ""
        if all(_is_shown(each["content"], joining) for each in observation):
            return joining
        return None

    def parsed_calls(self, prompt_ids: Sequence[int], turn_ids: Sequence[int], tools: Tools) -> list[Any]:
        """By transformers' parser, where the tokenizer describes its format and the turn is well formed."""
        if tools and getattr(self._codec.tokenizer, "response_template", None):
            with contextlib.suppress(ValueError, TypeError, KeyError):
                parsed = self._codec.tokenizer.parse_response(
                    list(turn_ids), prefix=list(prompt_ids), tools=list(tools)
                )
                return parsed.get("tool_calls") or []
        return []

    def demonstration(self, messages: Messages, tools: Tools = ()) -> tuple[list[int], list[int], list[bool]]:
        """A dialogue as it would have been sampled: the prompt, the rest, and which of that is to be learned."""
        roles = [each["role"] for each in messages]
        first = roles.index("assistant", roles.index("user") if "user" in roles else 0)
        prompt_ids, in_thinking = self.opening(messages[:first], tools)
        ids: list[int] = []
        mask: list[bool] = []
        for is_own, members in groupby(range(first, len(messages)), lambda place: roles[place] == "assistant"):
            places = list(members)
            if is_own:
                text = "\n\n".join(self._own_words(messages[place]) for place in places)
                if in_thinking and "<think>" in self._codec.decode_verbatim((ids or prompt_ids)[-16:]):
                    text = self._closing_thinking(text)
                new = [*self._codec.encode(text), self._codec.end_of_turn]
                # A prompt may end with the beginning of the turn that is to be learned.
                given = [self._own_words(messages[place]) for place in places if messages[place].get("weight") == 0]
                if len(given) == len(places):
                    unlearned = len(new)
                else:
                    unlearned = len(self._codec.encode("\n\n".join(given)))
            else:
                new, in_thinking = self.joining(
                    messages[: places[0] - 1], [messages[place] for place in places], ids[-1]
                )
                unlearned = len(new)
            ids += new
            mask += [False] * unlearned + [True] * (len(new) - unlearned)
        return prompt_ids, ids, mask

    def _closing_thinking(self, text: str) -> str:
        """A turn that follows an open `<think>`. If it never closed that, no reward would ever read its answer."""
        text = without_second_think("<think>", text)
        if "</think>" in text:
            return text
        self.thinking_closed += 1
        return f"\n</think>\n\n{text.lstrip()}"

    def _own_words(self, turn: dict[str, Any]) -> str:
        """Only its tool calls go through the template, since templates delete reasoning."""
        if not turn.get("tool_calls"):
            return turn["content"]
        with contextlib.suppress(UserError):
            start = self._template.render([message("user"), message("assistant", _LAST_TURN)]).partition(_LAST_TURN)[0]
            if self._template.exists:
                text = self._template.render([message("user"), turn | {"content": ""}])
            else:
                text = ""
            closer = self._codec.tokenizer.convert_ids_to_tokens(self._codec.end_of_turn)
            if text.startswith(start) and (calls := text[len(start) :].partition(closer)[0].strip()):
                return f"{turn['content']}\n{calls}".lstrip()
        return with_calls_as_text(turn)["content"]


def with_calls_as_text(turn: dict[str, Any]) -> dict[str, Any]:
    """A message whose tool calls are part of its content, in the form that lmrl uses where a template has none."""
    if not turn.get("tool_calls"):
        return turn
    calls = (json.dumps(call.get("function", call)) for call in turn["tool_calls"])
    lines = [turn["content"], *(f"<tool_call>{call}</tool_call>" for call in calls)]
    return message(turn["role"], "\n".join(lines).lstrip())


def _beginnings_of(tokens: Iterable[str]) -> re.Pattern[str]:
    """Matches the first character of each of these tokens."""
    return re.compile(f"(?=(?:{'|'.join(map(re.escape, tokens)) or '(?!)'}))(.)", re.DOTALL)


def _cut_up(messages: Messages, beginnings: re.Pattern[str]) -> Messages:
    """With a cut after its first character, a token that a message spells out is encoded as text."""
    return [each | {"content": beginnings.sub(rf"\g<1>{_CUT}", each["content"])} for each in messages]


def _is_shown(content: str, rendered: str) -> bool:
    """By its first word: a template may trim or quote it."""
    word = re.search(r"[A-Za-z0-9]+", content)
    return not word or word[0] in rendered


def _alternating(history: Messages) -> Messages:
    roles = ["user" if each["role"] not in ("system", "assistant") else each["role"] for each in history]
    return [message(role) for role, _ in groupby(roles)]
