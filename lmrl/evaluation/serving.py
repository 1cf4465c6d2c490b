"""`lmrl serve`: answers the chat API with a model, through the code that answers an agent in training."""

import contextlib
import itertools
import random
from collections.abc import Callable, Mapping, Sequence
from functools import partial
from typing import Any, NamedTuple, NoReturn

from lmrl.concurrency import progress
from lmrl.config.base import LMConfig
from lmrl.config.tasks import TRAIN, tasks_of
from lmrl.evaluation.sampling import loading_as_trained
from lmrl.models.codec import Codec
from lmrl.models.dialogue import DialogueEncoder
from lmrl.models.hardware import default_device
from lmrl.sampling.call_parser import CallParser
from lmrl.sampling.chat_api.request import ApiError
from lmrl.sampling.chat_api.server import ChatServer, Exchange, Inbox
from lmrl.sampling.chat_api.translation import ChatPrompt
from lmrl.sampling.engines.base import Job
from lmrl.sampling.engines.start import start_engine
from lmrl.sampling.model import SampledModel
from lmrl.sampling.runner import engine_settings
from lmrl.types import ModelSource

_TOKENS_BETWEEN_DRAFTS = 4
_SMALLEST_NUCLEUS = 1e-6


class _Running(NamedTuple):
    exchange: Exchange
    prompt: ChatPrompt
    seed: int


class Responder:
    """Answers each request by itself. Since nothing is trained, a client's temperature, nucleus and seed count."""

    def __init__(self, config: LMConfig) -> None:
        self._task = tasks_of(config)[TRAIN]
        codec = Codec(config.source)
        self._longest = min(config.longest_sequence, codec.context_length)
        engine = start_engine(engine_settings(config, default_device().type), codec.end_tokens, self._longest)
        self._model = SampledModel(engine, codec, DialogueEncoder(codec), CallParser(codec), self._longest - 1)
        self._keys = itertools.count()
        self._running: dict[int, _Running] = {}

    def work(self, inbox: Inbox) -> None:
        """Takes new requests, and generates a little. With nothing to do, it waits for up to a second."""
        engine = self._model.engine
        for exchange in inbox.take(wait_s=0 if engine.busy else 1):
            try:
                self._start(exchange)
            except ApiError as refusal:
                exchange.answer.set_exception(refusal)
        for completion in engine.step() if engine.busy else ():
            exchange, prompt, seed = self._running.pop(completion.key)
            exchange.answer.set_result(prompt.reply(completion.token_ids, seed))

    def close(self) -> None:
        for running in self._running.values():
            running.exchange.answer.set_exception(ApiError("The server is stopping.", "stopping", 503))
        self._model.engine.close()

    def _start(self, exchange: Exchange) -> None:
        request = exchange.request
        task = self._task
        prompt = ChatPrompt(request, self._model, task.stop)
        room = self._longest - len(prompt.ids)
        if room < 1:
            raise ApiError(
                f"The prompt has {len(prompt.ids)} tokens, and the server holds {self._longest} with the reply. If the "
                "model's context allows more, start it with a larger --max-prompt-tokens.",
                "context_length_exceeded",
            )
        seed = random.Random(request.seed).getrandbits(60) + exchange.choice
        job = Job(
            next(self._keys),
            prompt.ids,
            samples=1,
            temperature=task.temperature if request.temperature is None else request.temperature,
            top_p=task.top_p if request.top_p is None else max(request.top_p, _SMALLEST_NUCLEUS),
            max_tokens=min(room, request.token_limit or task.max_response_tokens),
            seed=seed,
            stops=partial(_follow, exchange, prompt),
        )
        self._model.engine.add(job)
        self._running[job.key] = _Running(exchange, prompt, seed)


def _follow(exchange: Exchange, prompt: ChatPrompt, ids: Sequence[int]) -> bool:
    """Is shown a reply after each token. It passes a draft on to a stream, and says whether the reply ends here."""
    if exchange.is_abandoned or (prompt.stops and prompt.stops(ids)):
        return True
    if exchange.request.stream and len(ids) % _TOKENS_BETWEEN_DRAFTS == 0:
        exchange.draft = prompt.draft(ids)
    return False


def serve(given: ModelSource, settings: Mapping[str, Any], port: int, announce: Callable[[str], None]) -> NoReturn:
    """Serves until it is interrupted. `announce` gets the address once the model is loaded."""
    with contextlib.ExitStack() as stack:
        # First, so that a port that is taken is reported before the model loads.
        server = stack.enter_context(contextlib.closing(ChatServer(given.path, port)))
        inbox = server.open_inbox(takes_any_key=True)
        _, config = stack.enter_context(loading_as_trained(given, settings))
        with progress.showing("Loading the model"):
            responder = stack.enter_context(contextlib.closing(Responder(config)))
        announce(server.base_url)
        while True:
            responder.work(inbox)
