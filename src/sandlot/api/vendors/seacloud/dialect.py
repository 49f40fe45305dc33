"""SeaCloud's dialect of the runtime protocol."""

import re
from collections.abc import AsyncGenerator, Callable
from contextlib import aclosing
from uuid import UUID

from starlette.requests import Request
from starlette.responses import Response

from sandlot.api.vendors.envd import connect
from sandlot.api.vendors.envd.connect import M
from sandlot.api.vendors.envd.dialect import Dialect, Json, RequestContext
from sandlot.api.vendors.envd.runtime import ErrorRenderer, Handler, Runtime
from sandlot.api.vendors.seacloud.formats import RUNTIME_PORT, parse_id, render_error
from sandlot.model.errors import NotFound, SandlotError, Unauthorized
from sandlot.model.guest import CommandStatus

_PROGRAM = re.compile(r"[\w./+-]+")
_MIN_UNIX_TIME = 10**9  # an expiration at or above this value is a Unix time


class _SeaCloudDialect(Dialect):
    whole_characters = True
    follows_links = False

    def sandbox_id(self, request: Request) -> UUID:
        return parse_id(request.path_params["id"])

    def is_shell_line(self, cmd: str, args: list[str]) -> bool:
        return not args and not _PROGRAM.fullmatch(cmd)

    def process_identity(self, status: CommandStatus) -> Json:
        return {"pid": status.pid, "cmdId": status.id}

    def has_expired(self, expiration: int, now: float) -> bool:
        return _MIN_UNIX_TIME <= expiration < now


def _render_runtime_error(error: SandlotError) -> tuple[Json, int]:
    if error.code == "command_ended":
        error = NotFound(error.message, code="process_not_found")
    body = render_error(error)
    return body, body["code"]


class SeaCloudRuntime(Runtime):
    """SeaCloud's runtime. Clients detect errors by HTTP status, and expect the control plane's format."""

    def __init__(self) -> None:
        super().__init__(_SeaCloudDialect(), f"/{RUNTIME_PORT}-{{id}}")

    def route(
        self,
        method: str,
        path: str,
        handle: Handler,
        error_renderer: ErrorRenderer = _render_runtime_error,
        signed: str = "",
    ) -> None:
        super().route(method, path, handle, _render_runtime_error, signed)

    def stream(
        self,
        path: str,
        schema: type[M],
        call: Callable[[RequestContext, M], AsyncGenerator[Json]],
        keepalive: Json,
    ) -> None:
        async def handle(ctx: RequestContext) -> Response:
            async def resumed() -> AsyncGenerator[Json]:
                async with aclosing(messages):
                    yield first
                    async for message in messages:
                        yield message

            messages = call(ctx, connect.parse(schema, await connect.read_single_message(ctx.request)))
            response = connect.ServerStream(ctx.request, resumed(), keepalive)
            first = await anext(messages)
            return response

        self.route("POST", path, handle)

    async def authenticate(self, request: Request, signed: str = "") -> RequestContext:
        try:
            ctx = await super().authenticate(request, signed)
        except NotFound as error:  # the original code would give a 502, which fails the SDK's `kill`
            raise NotFound(error.message) from None
        if signed and "signature" in request.query_params and not request.headers.get("x-access-token"):
            # A URL has no creation time. Count from the earliest possible time, so that it never lasts longer
            # than requested.
            seconds = int(request.query_params.get("signature_expiration", _MIN_UNIX_TIME))
            if seconds < _MIN_UNIX_TIME and ctx.sandbox.created_at + seconds < ctx.core.now():
                raise Unauthorized(
                    "the signature has expired: its seconds count from the sandbox's start. Give a Unix time."
                )
        return ctx
