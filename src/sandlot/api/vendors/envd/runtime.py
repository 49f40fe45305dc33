"""The protocol's router. Each route checks the access token and formats its own errors."""

import base64
from collections.abc import AsyncGenerator, Awaitable, Callable
from contextlib import aclosing, suppress

from fastapi import APIRouter
from pydantic_core import to_json
from starlette.requests import Request
from starlette.responses import Response
from starlette.types import Message, Receive, Scope, Send

from sandlot.api.common.middleware import http_status_for
from sandlot.api.vendors.envd import connect, filesystem, process, signatures, transfers
from sandlot.api.vendors.envd.connect import M
from sandlot.api.vendors.envd.dialect import Dialect, Json, RequestContext
from sandlot.core.service import Core
from sandlot.model.errors import SandlotError, Unauthorized
from sandlot.model.sandbox import not_found

Handler = Callable[[RequestContext], Awaitable[Response]]
ErrorRenderer = Callable[[SandlotError], tuple[Json, int]]


def json_response(value: object, status: int = 200) -> Response:
    return Response(to_json(value), status, media_type="application/json")


def render_plain_error(error: SandlotError) -> tuple[Json, int]:
    status = 401 if error.code == "unknown_user" else http_status_for(error)
    return {"code": status, "message": error.message}, status


class Runtime:
    """The runtime routes of one dialect. Adding a route again replaces the earlier one."""

    def __init__(self, dialect: Dialect, prefix: str = "") -> None:
        self.router = APIRouter(prefix=prefix)
        self._dialect = dialect

        self.stream("/process.Process/Start", process.StartRequest, process.start, process.KEEPALIVE)
        self.stream("/process.Process/Connect", process.ProcessRequest, process.attach, process.KEEPALIVE)
        self.unary("/process.Process/List", connect.Message, process.list_running)
        self.unary("/process.Process/SendInput", process.SendInputRequest, process.send_input)
        self.route("POST", "/process.Process/StreamInput", process.stream_input, connect.render_error)
        self.unary("/process.Process/CloseStdin", process.ProcessRequest, process.close_input)
        self.unary("/process.Process/SendSignal", process.SendSignalRequest, process.send_signal)
        self.unary("/process.Process/Update", process.UpdateRequest, process.update)

        service = "/filesystem.Filesystem"
        self.unary(f"{service}/Stat", filesystem.PathRequest, filesystem.stat)
        self.unary(f"{service}/ListDir", filesystem.ListDirRequest, filesystem.list_directory)
        self.unary(f"{service}/MakeDir", filesystem.PathRequest, filesystem.make_directory)
        self.unary(f"{service}/Move", filesystem.MoveRequest, filesystem.move)
        self.unary(f"{service}/Remove", filesystem.PathRequest, filesystem.remove)
        self.stream(f"{service}/WatchDir", filesystem.WatchRequest, filesystem.watch, {"keepalive": {}})
        self.unary(f"{service}/CreateWatcher", filesystem.WatchRequest, filesystem.add_watcher)
        self.unary(f"{service}/GetWatcherEvents", filesystem.PollWatcherRequest, filesystem.poll_watcher)
        self.unary(f"{service}/RemoveWatcher", filesystem.WatcherRequest, filesystem.remove_watcher)

        async def upload(ctx: RequestContext) -> Response:
            return json_response(await transfers.upload(ctx))

        self.route("GET", "/files", transfers.download, signed="read")
        self.route("POST", "/files", upload, signed="write")
        self._add_route("GET", "/health", self._health, render_plain_error)

    def route(
        self,
        method: str,
        path: str,
        handle: Handler,
        error_renderer: ErrorRenderer = render_plain_error,
        signed: str = "",
    ) -> None:
        """Register a route. With `signed`, a URL signature for that operation can replace the token."""

        async def answer(request: Request) -> Response:
            return await handle(await self.authenticate(request, signed))

        self._add_route(method, path, answer, error_renderer)

    def unary(self, path: str, schema: type[M], call: Callable[[RequestContext, M], Awaitable[Json]]) -> None:
        async def handle(ctx: RequestContext) -> Response:
            return json_response(
                await call(ctx, connect.parse(schema, await connect.read_single_message(ctx.request)))
            )

        self.route("POST", path, handle, connect.render_error)

    def stream(
        self,
        path: str,
        schema: type[M],
        call: Callable[[RequestContext, M], AsyncGenerator[Json]],
        keepalive: Json,
    ) -> None:
        async def messages(ctx: RequestContext, data: bytes) -> AsyncGenerator[Json]:
            async with aclosing(call(ctx, connect.parse(schema, data))) as answers:
                async for message in answers:
                    yield message

        async def handle(ctx: RequestContext) -> Response:
            data = await connect.read_single_message(ctx.request)
            return connect.ServerStream(ctx.request, messages(ctx, data), keepalive)

        self.route("POST", path, handle, connect.render_error)

    async def authenticate(self, request: Request, signed: str = "") -> RequestContext:
        core: Core = request.app.state.core
        id, token = self._dialect.sandbox_id(request), request.headers.get("x-access-token", "")
        user = request.query_params.get("username")
        if signed and not token and "signature" in request.query_params:
            token = await signatures.find_signing_token(core, self._dialect, request.query_params, signed, id)
        else:  # a signature covers only the user in the query
            user = user or _basic_user(request)
        caller, sandbox = await core.sandboxes.tokens.verify(token, id)
        request.scope["state"]["caller"] = caller
        return RequestContext(core, self._dialect, request, caller, sandbox, user or None)

    async def _health(self, request: Request) -> Response:
        core: Core = request.app.state.core
        id = self._dialect.sandbox_id(request)
        if id and not await core.sandboxes.tokens.is_running(id):
            raise not_found(id)
        return Response(status_code=204)

    def _add_route(
        self,
        method: str,
        path: str,
        answer: Callable[[Request], Awaitable[Response]],
        error_renderer: ErrorRenderer,
    ) -> None:
        async def endpoint(request: Request) -> Response:
            return _LazyResponse(lambda: answer(request), error_renderer)

        name = f"{method} {path}"
        self.router.routes[:] = [it for it in self.router.routes if getattr(it, "name", "") != name]
        self.router.add_api_route(path, endpoint, methods=[method], name=name)


class _LazyResponse(Response):
    """A response built while it is sent, so an error before a stream's first byte is a normal error."""

    def __init__(self, make: Callable[[], Awaitable[Response]], error_renderer: ErrorRenderer) -> None:
        super().__init__()
        self._make_response = make
        self._error_renderer = error_renderer

    async def __call__(self, scope: Scope, receive: Receive, send: Send) -> None:
        begun = False

        async def tracking_send(message: Message) -> None:
            nonlocal begun
            if not begun and b"signature=" in scope["query_string"]:  # any origin may use a signed URL
                message["headers"] = [*message["headers"], (b"access-control-allow-origin", b"*")]
            begun = True
            await send(message)

        try:
            await (await self._make_response())(scope, receive, tracking_send)
        except SandlotError as error:
            if begun:
                raise
            body, status = self._error_renderer(error)
            if connect.is_sandbox_gone(error):  # clients look for "was not found"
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
