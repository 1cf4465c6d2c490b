"""A reply of the model, and how OpenAI's chat API writes it: whole, or as a stream of chunks."""

import time
import uuid
from collections.abc import Iterator, Sequence
from typing import Any, Literal, NamedTuple

from openai.types import CompletionUsage
from openai.types.chat import ChatCompletion, ChatCompletionChunk


class Reply(NamedTuple):
    """One choice of a completion. Without a `finish_reason`, it is the beginning of one that is still sampled."""

    content: str = ""
    reasoning: str = ""
    tool_calls: Sequence[dict[str, Any]] = ()
    finish_reason: Literal["stop", "length", "tool_calls"] | None = None
    prompt_tokens: int = 0
    completion_tokens: int = 0


def completion_json(model: str, replies: Sequence[Reply]) -> str:
    """The body of an answer that is not streamed."""
    choices = []
    for index, reply in enumerate(replies):
        message = {"role": "assistant", "content": reply.content, **_reasoning_fields(reply.reasoning)}
        if reply.tool_calls:
            message |= {"content": reply.content or None, "tool_calls": reply.tool_calls}
        choices.append({"index": index, "message": message, "finish_reason": reply.finish_reason})
    fields = _heading(model) | {"object": "chat.completion", "choices": choices, "usage": _usage(replies)}
    return ChatCompletion.model_validate(fields).model_dump_json(exclude_unset=True)


class ChunkWriter:
    """Writes the chunks of one stream. It is shown each choice again and again, and sends what is new."""

    def __init__(self, model: str) -> None:
        self._heading = _heading(model) | {"object": "chat.completion.chunk"}
        self._sent: dict[int, Reply] = {}

    def chunks(self, index: int, reply: Reply) -> Iterator[str]:
        if index not in self._sent:
            yield self._chunk(index, {"role": "assistant", "content": ""})
        sent = self._sent.get(index, Reply())
        if sent.finish_reason:
            return
        self._sent[index] = reply
        if len(reply.reasoning) > len(sent.reasoning):
            yield self._chunk(index, _reasoning_fields(reply.reasoning[len(sent.reasoning) :]))
        if len(reply.content) > len(sent.content):
            yield self._chunk(index, {"content": reply.content[len(sent.content) :]})
        for number, call in enumerate(reply.tool_calls):
            yield self._chunk(index, {"tool_calls": [{"index": number, **call}]})
        if reply.finish_reason:
            yield self._chunk(index, {}, reply.finish_reason)

    def usage_chunk(self) -> str:
        return self._json({"choices": [], "usage": _usage(list(self._sent.values()))})

    def _chunk(self, index: int, delta: dict[str, Any], finish_reason: str | None = None) -> str:
        return self._json({"choices": [{"index": index, "delta": delta, "finish_reason": finish_reason}]})

    def _json(self, fields: dict[str, Any]) -> str:
        return ChatCompletionChunk.model_validate(self._heading | fields).model_dump_json(exclude_unset=True)


def _heading(model: str) -> dict[str, Any]:
    return {"id": f"chatcmpl-{uuid.uuid4().hex}", "created": int(time.time()), "model": model}


def _reasoning_fields(reasoning: str) -> dict[str, Any]:
    """OpenAI has no field for it, and clients read one or the other of these."""
    if not reasoning:
        return {}
    return {"reasoning_content": reasoning, "reasoning": reasoning}


def _usage(replies: Sequence[Reply]) -> CompletionUsage:
    prompt = replies[0].prompt_tokens
    sampled = sum(reply.completion_tokens for reply in replies)
    return CompletionUsage(prompt_tokens=prompt, completion_tokens=sampled, total_tokens=prompt + sampled)
