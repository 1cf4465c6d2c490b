"""Calls a judge's server, which speaks OpenAI's chat API, and tells permanent errors from passing ones."""

import re
from collections.abc import Mapping
from functools import cached_property
from typing import Any
from urllib.parse import urlsplit

import pydantic

from lmrl import UserError
from lmrl.errors import RewardRefused, excerpt
from lmrl.errors.secrets import from_environment
from lmrl.types import Messages

from .settings import Settings

_STRUCTURE = "response_format"
_ASKS_FOR_JSON = ' Reply in JSON, with your brief "reasoning" and then your "verdict".'
_PASSING_STATUSES = (408, 409, 425, 429)
_NO_QUOTA = re.compile(r"insufficient_quota|billing_hard_limit|insufficient (?:balance|credits?|funds)", re.IGNORECASE)


class JudgeSettings(Settings):
    """The mapping under `env_config.judge`."""

    base_url: str
    model: str
    prompt: str
    scores: Any = {"yes": 1, "no": 0}
    api_key_variable: str | None = None
    timeout_s: pydantic.PositiveFloat = 60
    max_retries: pydantic.NonNegativeInt = 4
    options: dict[str, Any] = {}

    @property
    def is_openais(self) -> bool:
        address = urlsplit(self.base_url)
        return address.scheme == "https" and f".{address.hostname}".endswith(".api.openai.com")

    @property
    def key_variable(self) -> str | None:
        """The variable whose key may go to this address."""
        if self.api_key_variable is None and self.is_openais:
            return "OPENAI_API_KEY"
        return self.api_key_variable

    @pydantic.field_validator("scores")
    @classmethod
    def _check_scores(cls, scores: object) -> object:
        match scores:
            case [int() | float() as low, int() | float() as high] if low < high:
                return list(scores)
            case dict() if scores and all(_is_scored_word(*pair) for pair in scores.items()):
                return scores
        raise ValueError("words in quotes with their scores, or a range [low, high]")


def _is_scored_word(word: object, score: object) -> bool:
    return isinstance(word, str) and word != "" and isinstance(score, int | float)


class JudgeClient:
    """Sends lmrl's default fields until the server refuses them. The user's `options` are always sent."""

    def __init__(self, settings: JudgeSettings) -> None:
        self._settings = settings
        defaults = {"temperature": 0, _STRUCTURE: _verdict_format(settings.scores)}
        self._defaults = {name: value for name, value in defaults.items() if name not in settings.options}
        self._options = {name: value for name, value in settings.options.items() if value is not None}
        self._has_answered = False

    @cached_property
    def _client(self) -> Any:
        import openai

        variable = self._settings.key_variable
        headers: dict[str, Any] = {}
        if (
            not self._settings.is_openais
        ):  # The client would read the user's account from the environment, and send it to any server.
            headers = dict.fromkeys(["OpenAI-Organization", "OpenAI-Project"], openai.omit)
        key = from_environment(variable) if variable else None
        return openai.AsyncOpenAI(
            base_url=self._settings.base_url,
            api_key=key or "none",
            default_headers=headers,
            timeout=self._settings.timeout_s,
            max_retries=self._settings.max_retries,
            http_client=openai.DefaultAsyncHttpxClient(event_hooks={"response": [_stop_without_quota]}),
        )

    def give_up_structure(self) -> None:
        self._defaults.pop(_STRUCTURE, None)

    async def reply(self, system: str, prompt: str) -> Any:
        import openai

        defaults = dict(self._defaults)
        while True:
            instructions = system
            if _STRUCTURE in defaults:
                instructions += _ASKS_FOR_JSON
            messages: Messages = [
                {"role": "system", "content": instructions},
                {"role": "user", "content": prompt},
            ]
            try:
                reply = await self._client.chat.completions.create(
                    model=self._settings.model, messages=messages, extra_body=defaults | self._options
                )
            except openai.APIStatusError as error:
                refused = self._refused_default(error.status_code, error.response.text, defaults)
                if refused is None:
                    self._raise_if_permanent(error.status_code, error.response.text)
                    raise
                del defaults[refused]
            else:
                self._defaults = {name: value for name, value in self._defaults.items() if name in defaults}
                self._has_answered = True
                return reply

    def _refused_default(self, status: int, said: str, defaults: Mapping[str, Any]) -> str | None:
        """The field that an error names. Servers that lack structured replies say so in many ways."""
        if status < 400 or status in (401, 402, 403, *_PASSING_STATUSES):
            return None
        named = next((name for name in defaults if name in said.lower()), None)
        if named is None and status in (400, 422) and _STRUCTURE in defaults and not self._has_answered:
            return _STRUCTURE
        return named

    def _raise_if_permanent(self, status: int, said: str) -> None:
        message = f"The judge at {self._settings.base_url} refuses the call with {status}: {excerpt(said, 600)}"
        if status == 401 and not self._settings.api_key_variable:
            message += " Name the variable that holds this server's key in env_config.judge.api_key_variable."
        if status in (401, 402, 403, 404) or _NO_QUOTA.search(said):
            raise UserError(message) from None
        if status < 500 and status not in _PASSING_STATUSES:
            raise RewardRefused(message) from None


def _verdict_format(scores: object) -> dict[str, Any]:
    if isinstance(scores, Mapping):
        verdict = {"type": "string", "enum": list(scores)}
    else:
        verdict = {"type": "number"}
    properties = {"reasoning": {"type": "string"}, "verdict": verdict}
    schema = {"type": "object", "properties": properties, "required": list(properties), "additionalProperties": False}
    return {"type": "json_schema", "json_schema": {"name": "verdict", "strict": True, "schema": schema}}


async def _stop_without_quota(response: Any) -> None:
    """An exhausted quota has the status of a rate limit, after which the client would wait and try again."""
    if response.status_code == 429:
        await response.aread()
        if _NO_QUOTA.search(response.text):
            response.headers["x-should-retry"] = "false"
