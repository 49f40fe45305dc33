"""The protocol's routes, put together. Each checks the access token itself, and shapes its own errors."""

import base64
from collections.abc import AsyncGenerator, Awaitable, Callable
from contextlib import aclosing, suppress

from fastapi import APIRouter
from pydantic_core import to_json
from starlette.requests import Request
from starlette.responses import Response
from starlette.types import Message, Receive, Scope, Send

from sandlot.api.envd import connect, filesystem, process, signatures, transfers
from sandlot.api.envd.connect import M
from sandlot.api.envd.dialect import Dialect, Json, Visit
from sandlot.api.web.gate import status_of
from sandlot.core.records import not_found
from sandlot.core.service import Core
from sandlot.model.errors import SandlotError, Unauthorized

Handler = Callable[[Visit], Awaitable[Response]]
Refuse = Callable[[SandlotError], tuple[Json, int]]


def json_response(value: object, status: int = 200) -> Response:
    return Response(to_json(value), status, media_type="application/json")


def plain_failure(error: SandlotError) -> tuple[Json, int]:
    status = 401 if error.code == "unknown_user" else status_of(error)
    return {"code": status, "message": error.message}, status


class Runtime:
    """A route that is added again takes the place of the first."""

    def __init__(self, dialect: Dialect, prefix: str = "") -> None:
        self.router = APIRouter(prefix=prefix)
        self._dialect = dialect

        self.stream("/process.Process/Start", process.Start, process.start, process.KEEPALIVE)
        self.stream("/process.Process/Connect", process.Chosen, process.attach, process.KEEPALIVE)
        self.unary("/process.Process/List", connect.Message, process.list_running)
        self.unary("/process.Process/SendInput", process.SendInput, process.send_input)
        self.route("POST", "/process.Process/StreamInput", process.stream_input, connect.failure)
        self.unary("/process.Process/CloseStdin", process.Chosen, process.close_input)
        self.unary("/process.Process/SendSignal", process.SendSignal, process.send_signal)
        self.unary("/process.Process/Update", process.Update, process.update)

        service = "/filesystem.Filesystem"
        self.unary(f"{service}/Stat", filesystem.At, filesystem.stat)
        self.unary(f"{service}/ListDir", filesystem.ListDir, filesystem.list_directory)
        self.unary(f"{service}/MakeDir", filesystem.At, filesystem.make_directory)
        self.unary(f"{service}/Move", filesystem.Move, filesystem.move)
        self.unary(f"{service}/Remove", filesystem.At, filesystem.remove)
        self.stream(f"{service}/WatchDir", filesystem.Watch, filesystem.watch, {"keepalive": {}})
        self.unary(f"{service}/CreateWatcher", filesystem.Watch, filesystem.add_watcher)
        self.unary(f"{service}/GetWatcherEvents", filesystem.Poll, filesystem.poll_watcher)
        self.unary(f"{service}/RemoveWatcher", filesystem.Watcher, filesystem.remove_watcher)

        async def upload(visit: Visit) -> Response:
            return json_response(await transfers.upload(visit))

        self.route("GET", "/files", transfers.download, signed="read")
        self.route("POST", "/files", upload, signed="write")
        self._add("GET", "/health", self._health, plain_failure)

    def route(
        self, method: str, path: str, handle: Handler, refuse: Refuse = plain_failure, signed: str = ""
    ) -> None:
        """With `signed`, a URL's signature for that operation does in place of the token."""

        async def answer(request: Request) -> Response:
            return await handle(await self.visit(request, signed))

        self._add(method, path, answer, refuse)

    def unary(self, path: str, shape: type[M], call: Callable[[Visit, M], Awaitable[Json]]) -> None:
        async def handle(visit: Visit) -> Response:
            return json_response(
                await call(visit, connect.parse(shape, await connect.only_message(visit.request)))
            )

        self.route("POST", path, handle, connect.failure)

    def stream(
        self, path: str, shape: type[M], call: Callable[[Visit, M], AsyncGenerator[Json]], keepalive: Json
    ) -> None:
        async def messages(visit: Visit, data: bytes) -> AsyncGenerator[Json]:
            async with aclosing(call(visit, connect.parse(shape, data))) as answers:
                async for message in answers:
                    yield message

        async def handle(visit: Visit) -> Response:
            data = await connect.only_message(visit.request)
            return connect.Stream(visit.request, messages(visit, data), keepalive)

        self.route("POST", path, handle, connect.failure)

    async def visit(self, request: Request, signed: str = "") -> Visit:
        core: Core = request.app.state.core
        id, token = self._dialect.sandbox_id(request), request.headers.get("x-access-token", "")
        user = request.query_params.get("username")
        if signed and not token and "signature" in request.query_params:
            token = await signatures.token_of(core, self._dialect, request.query_params, signed, id)
        else:  # a signature covers only the user in the query
            user = user or _basic_user(request)
        caller, sandbox = await core.sandboxes.tokens.admit(token, id)
        request.scope["state"]["caller"] = caller
        return Visit(core, self._dialect, request, caller, sandbox, user or None)

    async def _health(self, request: Request) -> Response:
        core: Core = request.app.state.core
        id = self._dialect.sandbox_id(request)
        if id and not await core.sandboxes.tokens.is_running(id):
            raise not_found(id)
        return Response(status_code=204)

    def _add(
        self, method: str, path: str, answer: Callable[[Request], Awaitable[Response]], refuse: Refuse
    ) -> None:
        async def endpoint(request: Request) -> Response:
            return _Answer(lambda: answer(request), refuse)

        name = f"{method} {path}"
        self.router.routes[:] = [it for it in self.router.routes if getattr(it, "name", "") != name]
        self.router.add_api_route(path, endpoint, methods=[method], name=name)


class _Answer(Response):
    """Made as it is sent, so that an error before a stream's first byte is shaped like any other."""

    def __init__(self, make: Callable[[], Awaitable[Response]], refuse: Refuse) -> None:
        super().__init__()
        self._make = make
        self._refuse = refuse

    async def __call__(self, scope: Scope, receive: Receive, send: Send) -> None:
        begun = False

        async def watched(message: Message) -> None:
            nonlocal begun
            if not begun and b"signature=" in scope["query_string"]:  # such a URL is meant for any page
                message["headers"] = [*message["headers"], (b"access-control-allow-origin", b"*")]
            begun = True
            await send(message)

        try:
            await (await self._make())(scope, receive, watched)
        except SandlotError as error:
            if begun:
                raise
            body, status = self._refuse(error)
            if connect.is_gone(error):  # clients look for "was not found"
                body, status = (
                    {"code": 502, "message": f"The sandbox was not found running: {error.message}"},
                    502,
                )
                if id := Request(scope).headers.get("e2b-sandbox-id"):
                    body["sandboxId"] = id[:64]
            await json_response(body, status)(scope, receive, send)


def _basic_user(request: Request) -> str | None:
    scheme, _, value = request.headers.get("authorization", "").partition(" ")
    if scheme.lower() != "basic":
        return None
    with suppress(ValueError):
        return base64.b64decode(value, validate=True).decode().partition(":")[0]
    raise Unauthorized("Authorization must be Basic, with the user's name and a colon in base64.")
