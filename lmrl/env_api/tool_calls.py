"""Reads tool calls in the common formats, for tokenizers that bring no parser of their own."""

import json
import re
from typing import Any

from lmrl.env_api._call_formats import described_calls, python_calls
from lmrl.types import ToolCall

_TAGGED = re.compile(r"<tool_call>(.*?)(?:</tool_call>|(?=<tool_call>)|$)", re.DOTALL)
_FUNCTION = re.compile(r"\s*<function=([^>\n]+)>|\s*([\w.-]+)\s*(?=<arg_key>)")
# Templates put a value on lines of its own. All other white space belongs to it.
_PARAMETER = re.compile(
    r"<parameter=([^>\n]+)>\n?(.*?)\n?</parameter>|<arg_key>(.*?)</arg_key>\s*<arg_value>(.*?)</arg_value>", re.DOTALL
)
_PYTHON_CALLS = re.compile(
    r"(?:<function_calls>|<\|tool_call_start\|>)(.*?)(?:</function_calls>|<\|tool_call_end\|>|$)", re.DOTALL
)
_NAMED = re.compile(r"\s*([\w.-]+)(?:\[CALL_ID\]\w+)?\[ARGS\](.*)", re.DOTALL)
_BARE = re.compile(r'\s*(?:<\|python_tag\|>\s*)?(?=\{\s*"(?:name"\s*:|type"\s*:\s*"function"))')
_EXPECTED = 'a call must be JSON like {"name": "…", "arguments": {…}}'


class TextArguments(dict):
    """Arguments from markup, which has no types. Lists and mappings are decoded, and `texts` has all as written."""

    def __init__(self, texts: dict[str, str]) -> None:
        super().__init__({key: _decoded(text) if text.startswith(("[", "{")) else text for key, text in texts.items()})
        self.texts = texts


def calls_in(response: str) -> list[ToolCall]:
    """The calls in the formats of Hermes and Qwen, GLM, Mistral, Llama 3, OLMo 3, LFM2, gpt-oss and Gemma 4."""
    _, closed, text = response.rpartition("</think>")
    if "<think>" in text or (not closed and getattr(response, "starts_in_thinking", False)):
        return []
    text = text.rpartition("<channel|>")[2]  # This ends Gemma 4's thinking.
    if bodies := _PYTHON_CALLS.findall(text):
        return [call for body in bodies for call in python_calls(body)]
    if described := described_calls(text):
        return described
    if "<tool_call>" in text:
        return [call for body in _TAGGED.findall(text) for call in _from_markup(body) or _from_json(body)]
    if "[TOOL_CALLS]" in text:
        return [call for body in text.split("[TOOL_CALLS]")[1:] for call in _from_mistral(body)]
    if (bare := _BARE.match(text)) and re.search(r'"(?:parameters|arguments)"', text):
        return _from_json(text[bare.end() :])
    return []


def as_call(value: object) -> ToolCall:
    if isinstance(value, dict) and value.get("function"):
        value = value["function"]
    if not isinstance(value, dict) or not isinstance(value.get("name"), str):
        return ToolCall("", {}, _EXPECTED)
    arguments = value.get("arguments", value.get("parameters")) or {}
    arguments = _decoded(arguments) if isinstance(arguments, str) else arguments
    return ToolCall(value["name"], arguments) if isinstance(arguments, dict) else ToolCall(value["name"], {}, _EXPECTED)


def _from_json(text: str) -> list[ToolCall]:
    calls: list[ToolCall] = []
    rest = text.strip()
    while rest or not calls:
        try:
            value, end = json.JSONDecoder(strict=False).raw_decode(rest)
        except (ValueError, RecursionError):
            return [*calls, ToolCall("", {}, f"this is not valid JSON; {_EXPECTED}")]
        calls += [as_call(item) for item in (value if isinstance(value, list) and value else [value])]
        rest = rest[end:].lstrip("; ,\n")
    return calls


def _from_markup(text: str) -> list[ToolCall]:
    if not (function := _FUNCTION.match(text)):
        return []
    pairs = ((found[1] or found[3], found[2] or found[4] or "") for found in _PARAMETER.finditer(text))
    return [ToolCall((function[1] or function[2]).strip(), TextArguments(dict(pairs)))]


def _from_mistral(text: str) -> list[ToolCall]:
    named = _NAMED.match(text)
    return [as_call({"name": named[1], "arguments": named[2]})] if named else _from_json(text)


def _decoded(text: str) -> Any:
    try:
        return json.loads(text, strict=False)
    except (ValueError, RecursionError):
        return text
