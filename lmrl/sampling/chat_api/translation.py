"""From a chat request to the token ids that the model is given, and from the ids that it samples to a reply."""

import inspect
import json
from collections.abc import Callable, Sequence
from functools import partial
from typing import Any

from transformers import PreTrainedTokenizerBase

from lmrl.env_api.tool_calls import text_before_calls, typed_arguments
from lmrl.errors import UserError, excerpt
from lmrl.models.template import message
from lmrl.sampling.chat_api.reply import Reply
from lmrl.sampling.chat_api.request import ApiError, ChatRequest, UnsupportedRequest
from lmrl.sampling.model import SampledModel
from lmrl.types import Response, ToolCall, digest_values
from lmrl.types.thinking import ALL_TAGS, split_thinking

_NO_VARIABLES = {"messages", "has_pictures", *inspect.signature(PreTrainedTokenizerBase.apply_chat_template).parameters}
_CALL_ID_CHARACTERS = 9
"""Mistral's templates accept no other length."""


class ChatPrompt:
    """A request as the model sees it. It is rendered as the client sent it, whatever was sampled before."""

    def __init__(self, request: ChatRequest, model: SampledModel, run_stops: Sequence[str]) -> None:
        self.request = request
        self.messages = request.template_messages
        self._model = model
        self._stops = [*request.stop_strings, *run_stops]
        dropped = opening = ""
        try:
            if request.tools:
                model.call_parser.check()
            if request.requires_a_call:
                dropped, opening = model.call_parser.opening_of_call(request.chosen_tool)
        except UserError as error:
            raise UnsupportedRequest(str(error)) from None
        # With an empty last message, the model begins a turn of its own even after one of the assistant's.
        asked = [*self.messages, message("assistant", "")]
        try:
            self._context, self._opens_thinking = model.encoder.context(
                asked, request.tools, _variables(request), dropped
            )
        except UserError as error:
            raise ApiError(str(error)) from None
        self._opening = model.codec.encode_inside(opening) if opening else []
        """The beginning of a required tool call. It is given, and so it is not trained."""
        self._samples_in_thinking = self._opens_thinking and not opening
        self.ids = self._context + self._opening

    @property
    def stops(self) -> Callable[[Sequence[int]], bool] | None:
        """As in `Job`."""
        if not self._stops:
            return None
        return partial(self._model.codec.completes_stop, self._stops, in_thinking=self._samples_in_thinking)

    @property
    def digest(self) -> str:
        """Equal for requests that ask for the same thing."""
        request = self.request
        return digest_values([self.ids, self._stops, request.token_limit, request.tool_choice])

    def response(self, ids: Sequence[int]) -> Response:
        """All that the model has written, with its thinking and its calls."""
        text, truncated = self._model.codec.response_text(ids, self._stops, self._samples_in_thinking)
        return Response(self._model.codec.decode(self._opening) + text, truncated, self._opens_thinking, ids)

    def reply(self, ids: Sequence[int], seed: int) -> Reply:
        """The ids of tool calls follow from the seed, since some templates show them to the model."""
        response = self.response(ids)
        reasoning, content = split_thinking(response)
        for stop in self.request.stop_strings:  # The API leaves out the one that ended the reply.
            if content.endswith(stop):
                content = content.removesuffix(stop)
                break
        reply = Reply(content, reasoning, (), "length" if response.truncated else "stop", len(self.ids), len(ids))
        calls = self._calls(ids)
        if not calls:
            return reply
        return reply._replace(
            content=text_before_calls(content),
            tool_calls=[self._as_json(call, [seed, number]) for number, call in enumerate(calls)],
            finish_reason="length" if response.truncated else "tool_calls",
        )

    def draft(self, ids: Sequence[int]) -> Reply | None:
        """What is sure to begin the reply. With tools nothing is, since any text may turn out to be a call."""
        if self.request.tools:
            return None
        # The last characters may be the beginning of a tag, a stop string or a character of several bytes.
        unsure = max(map(len, [*ALL_TAGS, *self._stops]))
        reasoning, content = split_thinking(self.response(ids))
        if content:
            return Reply(content[:-unsure], reasoning)
        return Reply("", reasoning[:-unsure].rstrip())

    def _calls(self, ids: Sequence[int]) -> list[ToolCall]:
        """A turn with a malformed call stays text, as it does on other servers."""
        request = self.request
        if not request.tools or request.tool_choice == "none":
            return []
        turn = [*self._opening, *ids]
        calls = self._model.call_parser.calls(self._context, turn, request.tools, self._opens_thinking)
        if any(call.error for call in calls):
            return []
        return calls if request.parallel_tool_calls else calls[:1]

    def _as_json(self, call: ToolCall, identity: list[int]) -> dict[str, Any]:
        schemas = {tool["function"]["name"]: tool["function"].get("parameters") for tool in self.request.tools}
        arguments = typed_arguments(call.arguments, schemas.get(call.name) or {})
        function = {"name": call.name, "arguments": json.dumps(arguments, default=str)}
        return {"id": digest_values(identity)[:_CALL_ID_CHARACTERS], "type": "function", "function": function}


def _variables(request: ChatRequest) -> dict[str, Any]:
    """What the request sets in the chat template."""
    for name in request.chat_template_kwargs.keys() & _NO_VARIABLES:
        raise UnsupportedRequest(f"chat_template_kwargs may set the template's variables, and not {excerpt(name)}.")
    return request.model_dump(include={"reasoning_effort"}, exclude_none=True) | request.chat_template_kwargs
