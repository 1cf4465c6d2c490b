"""The HTTP server, on loopback and in a thread of its own. It knows no model: it hands requests on, and waits."""

import asyncio
import contextlib
import json
import os
import queue
import resource
import secrets
import socket
import threading
from collections.abc import AsyncIterator, Iterator
from concurrent.futures import Future
from dataclasses import dataclass, field
from typing import NoReturn

import uvicorn
from starlette.applications import Starlette
from starlette.middleware import Middleware
from starlette.middleware.trustedhost import TrustedHostMiddleware
from starlette.requests import ClientDisconnect, Request
from starlette.responses import JSONResponse, Response, StreamingResponse
from starlette.routing import Route

from lmrl.errors import UserError
from lmrl.sampling.chat_api.reply import ChunkWriter, Reply, completion_json
from lmrl.sampling.chat_api.request import ApiError, ChatRequest, UnsupportedRequest, read_request

HOST = "127.0.0.1"
MAX_REQUEST_BYTES = 16 * 2**20
_SECONDS_BETWEEN_CHUNKS = 0.05
_OPEN_FILES = 65536
_NO_RESPONSES_API = (
    "lmrl serves the Chat Completions API, and not the Responses API. Switch the client: "
    'set_default_openai_api("chat_completions") or OpenAIChatCompletionsModel in the OpenAI Agents SDK, '
    "OpenAIChatModel in pydantic-ai, use_responses_api=False in LangChain, or client.chat.completions.create in openai."
)


@dataclass(eq=False)
class Exchange:
    """One reply that a client waits for. A request with `n` above 1 makes several."""

    request: ChatRequest
    choice: int
    is_retry: bool
    """The client says that it has sent this request before."""
    answer: Future[Reply] = field(default_factory=Future)
    draft: Reply | None = None
    """What may be streamed before the answer."""
    is_abandoned: bool = False
    """The client has hung up without the answer."""


class Inbox:
    """The requests that came with one API key. Whoever takes an exchange must answer it."""

    def __init__(self, key: str | None) -> None:
        self.key = key
        self.unsupported: UnsupportedRequest | None = None
        """Why the latest request was refused, if the client's own settings are to blame."""
        self.arrived: queue.SimpleQueue[Exchange] = queue.SimpleQueue()

    def take(self, wait_s: float = 0) -> Iterator[Exchange]:
        """Yields what has arrived. If nothing has, it waits this long for the first."""
        with contextlib.suppress(queue.Empty):
            yield self.arrived.get(timeout=wait_s)
        for _ in range(self.arrived.qsize()):
            yield self.arrived.get()


class ChatServer:
    """Listens from the moment that it is created. With the port 0, the system chooses one."""

    def __init__(self, model_name: str, port: int = 0) -> None:
        self.model_name = model_name
        self.inboxes: dict[str | None, Inbox] = {}
        self._lock = threading.Lock()
        try:
            listener = socket.create_server((HOST, port), backlog=socket.SOMAXCONN)
        except OSError as error:
            raise UserError(f"Cannot listen on port {port}: {os.strerror(error.errno or 0)}.") from None
        self.base_url = f"http://{HOST}:{listener.getsockname()[1]}/v1"
        _prepare_for_clients()
        app = Starlette(
            routes=[
                Route("/v1/chat/completions", self._chat, methods=["POST"]),
                Route("/v1/models", self._models),
                Route("/{path:path}", self._other, methods=["GET", "POST"]),
            ],
            # A web page must not reach the server under a name of its own.
            middleware=[Middleware(TrustedHostMiddleware, allowed_hosts=[HOST, "localhost"])],
            exception_handlers={ApiError: _error_response, ClientDisconnect: lambda *_: Response()},
            max_body_size=MAX_REQUEST_BYTES,
        )
        config = uvicorn.Config(
            app,
            loop="asyncio",
            ws="none",
            lifespan="off",
            log_config=None,
            access_log=False,
            # Closing an idle connection later would race with the client's next call.
            headers=[("connection", "close")],
            timeout_graceful_shutdown=1,
        )
        self._server = uvicorn.Server(config)
        self._thread = threading.Thread(target=self._server.run, args=([listener],), name="lmrl-chat", daemon=True)
        self._thread.start()

    def open_inbox(self, takes_any_key: bool = False) -> Inbox:
        """Returns an inbox with a new random key."""
        inbox = Inbox(None if takes_any_key else f"lmrl-{secrets.token_hex(24)}")
        self.inboxes[inbox.key] = inbox
        return inbox

    def close_inbox(self, inbox: Inbox) -> None:
        """Nothing more arrives in it after this call."""
        with self._lock:
            self.inboxes.pop(inbox.key, None)

    def close(self) -> None:
        self._server.should_exit = True
        self._thread.join()

    def _inbox_for(self, http: Request) -> Inbox:
        key = http.headers.get("authorization", "").removeprefix("Bearer ")
        inbox = self.inboxes.get(key) or self.inboxes.get(None)
        if inbox is None:
            raise episode_has_ended()
        return inbox

    async def _models(self, http: Request) -> Response:
        self._inbox_for(http)
        model = {"id": self.model_name, "object": "model", "created": 0, "owned_by": "lmrl"}
        return JSONResponse({"object": "list", "data": [model]})

    async def _other(self, http: Request) -> NoReturn:
        inbox = self._inbox_for(http)
        if not http.url.path.startswith("/v1/responses"):
            raise ApiError("lmrl serves POST /v1/chat/completions and GET /v1/models.", "not_found", 404)
        inbox.unsupported = UnsupportedRequest(_NO_RESPONSES_API)
        raise inbox.unsupported

    async def _chat(self, http: Request) -> Response:
        inbox = self._inbox_for(http)
        if "application/json" not in http.headers.get("content-type", ""):  # Any web page may post other types.
            raise ApiError("The request must have the header Content-Type: application/json.")
        try:
            request = read_request(await http.body())
        except UnsupportedRequest as refusal:
            inbox.unsupported = refusal
            raise
        inbox.unsupported = None
        is_retry = http.headers.get("x-stainless-retry-count", "0") != "0"  # The openai package sends this.
        exchanges = [Exchange(request, choice, is_retry) for choice in range(request.n)]
        with self._lock:
            self._inbox_for(http)  # Its episode may have ended while the body was read.
            for exchange in exchanges:
                inbox.arrived.put(exchange)
        await _wait_for_replies(http, exchanges)
        model = request.model or self.model_name
        if request.stream:
            return StreamingResponse(_events(model, exchanges), media_type="text/event-stream")
        replies = [exchange.answer.result() for exchange in exchanges]
        return Response(completion_json(model, replies), media_type="application/json")


def episode_has_ended() -> ApiError:
    return ApiError("This API key belongs to no running episode. It ends when `run` returns.", "invalid_api_key", 401)


async def _wait_for_replies(http: Request, exchanges: list[Exchange]) -> None:
    """Returns once all are answered or a stream can begin. It raises for a refusal, and if the client hangs up."""
    loop = asyncio.get_running_loop()
    changed = asyncio.Event()

    def wake(_: object) -> None:
        with contextlib.suppress(RuntimeError):  # The server has been closed.
            loop.call_soon_threadsafe(changed.set)

    hang_up = asyncio.ensure_future(http.receive())
    hang_up.add_done_callback(wake)
    for exchange in exchanges:
        exchange.answer.add_done_callback(wake)
    timeout = _SECONDS_BETWEEN_CHUNKS if exchanges[0].request.stream else None
    try:
        while not all(each.answer.done() for each in exchanges) and not any(each.draft for each in exchanges):
            with contextlib.suppress(TimeoutError):
                await asyncio.wait_for(changed.wait(), timeout)
            changed.clear()
            if hang_up.done():
                _abandon(exchanges)
                raise ClientDisconnect
    finally:
        hang_up.cancel()
    for exchange in exchanges:
        if exchange.answer.done():
            exchange.answer.result()


async def _events(model: str, exchanges: list[Exchange]) -> AsyncIterator[str]:
    writer = ChunkWriter(model)
    try:
        while True:
            is_last = all(exchange.answer.done() for exchange in exchanges)
            for exchange in exchanges:
                reply = exchange.answer.result() if exchange.answer.done() else exchange.draft
                for chunk in writer.chunks(exchange.choice, reply or Reply()):
                    yield f"data: {chunk}\n\n"
            if is_last:
                break
            await asyncio.sleep(_SECONDS_BETWEEN_CHUNKS)
    finally:
        _abandon([exchange for exchange in exchanges if not exchange.answer.done()])
    if exchanges[0].request.stream_options.get("include_usage"):
        yield f"data: {writer.usage_chunk()}\n\n"
    yield "data: [DONE]\n\n"


def _abandon(exchanges: list[Exchange]) -> None:
    for exchange in exchanges:
        exchange.is_abandoned = True


def _error_response(_: Request, error: Exception) -> Response:
    assert isinstance(error, ApiError)
    body = {"error": {"message": str(error), "type": "invalid_request_error", "param": None, "code": error.code}}
    return Response(json.dumps(body), error.status, media_type="application/json")


def _prepare_for_clients() -> None:
    """Clients in this process must not go through a proxy, and each of them needs a few file descriptors."""
    others = os.environ.get("no_proxy") or os.environ.get("NO_PROXY") or ""  # noqa: SIM112
    if others != "*" and HOST not in others.split(","):
        os.environ["no_proxy"] = f"{others},{HOST}".lstrip(",")  # noqa: SIM112
    soft, hard = resource.getrlimit(resource.RLIMIT_NOFILE)
    with contextlib.suppress(ValueError):
        resource.setrlimit(resource.RLIMIT_NOFILE, (max(soft, min(hard, _OPEN_FILES)), hard))
