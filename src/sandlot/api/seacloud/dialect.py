"""SeaCloud's dialect of the runtime protocol."""

import re
from collections.abc import AsyncGenerator, Callable
from contextlib import aclosing
from uuid import UUID

from starlette.requests import Request
from starlette.responses import Response

from sandlot.api.envd import connect
from sandlot.api.envd.connect import M
from sandlot.api.envd.dialect import Dialect, Json, Visit
from sandlot.api.envd.runtime import Handler, Refuse, Runtime
from sandlot.api.seacloud.wire import RUNTIME_PORT, read_id, render
from sandlot.model.errors import NotFound, SandlotError, Unauthorized
from sandlot.model.guest import CommandStatus

_PROGRAM = re.compile(r"[\w./+-]+")
_DURATIONS_BELOW = 10**9  # a signature's expiration is a Unix time from here on


class _SeaCloud(Dialect):
    whole_characters = True
    follows_links = False

    def sandbox_id(self, request: Request) -> UUID:
        return read_id(request.path_params["id"])

    def is_shell_line(self, cmd: str, args: list[str]) -> bool:
        return not args and not _PROGRAM.fullmatch(cmd)

    def identity(self, status: CommandStatus) -> Json:
        return {"pid": status.pid, "cmdId": status.id}

    def has_expired(self, expiration: int, now: float) -> bool:
        return _DURATIONS_BELOW <= expiration < now


def _failure(error: SandlotError) -> tuple[Json, int]:
    if error.code == "command_ended":
        error = NotFound(error.message, code="process_not_found")
    body = render(error)
    return body, body["code"]


class SeaCloudRuntime(Runtime):
    """Its clients learn of an error only by the status, and read its body as the control plane's."""

    def __init__(self) -> None:
        super().__init__(_SeaCloud(), f"/{RUNTIME_PORT}-{{id}}")

    def route(
        self, method: str, path: str, handle: Handler, refuse: Refuse = _failure, signed: str = ""
    ) -> None:
        super().route(method, path, handle, _failure, signed)

    def stream(
        self, path: str, shape: type[M], call: Callable[[Visit, M], AsyncGenerator[Json]], keepalive: Json
    ) -> None:
        async def handle(visit: Visit) -> Response:
            async def resumed() -> AsyncGenerator[Json]:
                async with aclosing(messages):
                    yield first
                    async for message in messages:
                        yield message

            messages = call(visit, connect.parse(shape, await connect.only_message(visit.request)))
            response = connect.Stream(visit.request, resumed(), keepalive)
            first = await anext(messages)
            return response

        self.route("POST", path, handle)

    async def visit(self, request: Request, signed: str = "") -> Visit:
        try:
            visit = await super().visit(request, signed)
        except NotFound as error:  # under its own code it would be a 502, at which the SDK's `kill` gives up
            raise NotFound(error.message) from None
        if signed and "signature" in request.query_params and not request.headers.get("x-access-token"):
            # A URL does not say when it was made. Counted from the earliest that it can have been, it never
            # lasts longer than was asked.
            seconds = int(request.query_params.get("signature_expiration", _DURATIONS_BELOW))
            if seconds < _DURATIONS_BELOW and visit.sandbox.created_at + seconds < visit.core.context.now():
                raise Unauthorized(
                    "the signature has expired: its seconds count from the sandbox's start. Give a Unix time."
                )
        return visit
