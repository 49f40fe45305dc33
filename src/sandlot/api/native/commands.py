"""Routes that run commands: blocking, streamed or in the background."""

import base64
import signal
from collections.abc import AsyncGenerator
from contextlib import AbstractAsyncContextManager, aclosing
from typing import Annotated, Any

from fastapi import Header, Request
from pydantic import BaseModel, BeforeValidator, Field

from sandlot.api.common.bodies import json_body_limit, raw_body
from sandlot.api.common.callers import CallerDep, CoreDep
from sandlot.api.common.schemas import Integer, Number, Schema
from sandlot.api.common.streams import EventStream, cancel_on_disconnect
from sandlot.api.native import output
from sandlot.api.native.formats import SandboxRefDep, make_router, render_error
from sandlot.api.native.output import CommandView, Encoding, Logs
from sandlot.core.exec.service import FollowedOutput
from sandlot.model.errors import Invalid, suggest
from sandlot.model.guest import CommandRequest

router = make_router("commands", "/v1/sandboxes/{id}")

_STDIN_BODY_LIMIT = json_body_limit(96 << 20)  # 64 MiB as base64


class Size(Schema):
    cols: Integer = 80
    rows: Integer = 24


class ExecBody(Schema):
    argv: list[str] | None = None
    command: str | None = Field(None, description="A shell command, instead of `argv`.")
    env: dict[str, str] = {}
    credential_catalog: list[str] = Field([], description="Credential ids or names, for this command only.")
    cwd: str = ""
    user: str = ""
    stdin: str = ""
    timeout_seconds: Number = Field(
        0, description="Kill the command and its children after this; 0 for never."
    )
    encoding: Encoding = Field(
        "utf-8", description="The encoding of `stdin` and the output. Use base64 for binary data."
    )

    def request(self, stdin: bool = False, terminal: tuple[int, int] | None = None) -> CommandRequest:
        timeout = self.timeout_seconds or None
        return CommandRequest(
            self.argv, self.command, self.env, self.cwd or None, self.user or None, stdin, timeout, terminal
        )

    def input(self) -> bytes:
        if self.encoding != "base64":
            return self.stdin.encode()
        try:
            return base64.b64decode(self.stdin, validate=True)
        except ValueError:
            raise Invalid("stdin must be base64 when encoding is base64.", field="stdin") from None


class StreamBody(ExecBody):
    open_stdin: bool = Field(False, description="Keep standard input open, to send more to it later.")
    terminal: Size | None = Field(
        None, description="Use a terminal of this size. With no command, start a login shell."
    )

    def interactive_request(self) -> CommandRequest:
        return self.request(
            self.open_stdin, (self.terminal.cols, self.terminal.rows) if self.terminal else None
        )


class StartBody(StreamBody):
    detach: bool = Field(True, description="For Cella clients. The response is immediate with either value.")


class ExecResult(BaseModel):
    exit_code: int = Field(description="128 + n if killed by signal n.")
    stdout: str
    stderr: str
    signal: int | None
    timed_out: bool
    oom_killed: bool
    truncated: bool = Field(description="stdout or stderr exceeded 16 MiB, and the rest was dropped.")
    duration_ms: int


@router.post("/exec", openapi_extra=_STDIN_BODY_LIMIT)
async def run(
    core: CoreDep, caller: CallerDep, ref: SandboxRefDep, body: ExecBody, request: Request
) -> ExecResult:
    """Run a command and wait for its result. If the client disconnects, the command is killed."""
    async with cancel_on_disconnect(request.receive):
        result = await core.commands.run(caller, ref, body.request(), body.input(), body.credential_catalog)
    status = result.status
    return ExecResult(
        exit_code=status.exit_code,
        stdout=output.encode(result.stdout, body.encoding),
        stderr=output.encode(result.stderr, body.encoding),
        signal=status.signal,
        timed_out=status.timed_out,
        oom_killed=status.oom_killed,
        truncated=result.truncated,
        duration_ms=round(result.seconds * 1000),
    )


@router.post("/exec/stream", openapi_extra=_STDIN_BODY_LIMIT, response_class=EventStream, status_code=200)
async def stream(core: CoreDep, caller: CallerDep, ref: SandboxRefDep, body: StreamBody) -> EventStream:
    """Run a command and stream its output as server-sent events, with no size limit."""
    command = core.commands.stream(
        caller, ref, body.interactive_request(), body.input(), body.credential_catalog
    )
    return _stream_output(command, 0, body.encoding)


@router.post("/commands", status_code=201, openapi_extra=_STDIN_BODY_LIMIT)
async def start_command(core: CoreDep, caller: CallerDep, ref: SandboxRefDep, body: StartBody) -> CommandView:
    """Start a command in the background. It survives a client disconnect and a server restart."""
    status = await core.commands.start(
        caller, ref, body.interactive_request(), body.input(), body.credential_catalog
    )
    return CommandView.from_record(status)


@router.get("/commands")
async def list_commands(core: CoreDep, caller: CallerDep, ref: SandboxRefDep) -> list[CommandView]:
    """List a sandbox's commands."""
    return [CommandView.from_record(status) for status in await core.commands.list(caller, ref)]


@router.get("/commands/{cid}")
async def get_command(core: CoreDep, caller: CallerDep, ref: SandboxRefDep, cid: str) -> CommandView:
    """Get a command's status."""
    return CommandView.from_record(await core.commands.status(caller, ref, cid))


@router.delete("/commands/{cid}")
async def kill_command(core: CoreDep, caller: CallerDep, ref: SandboxRefDep, cid: str) -> CommandView:
    """Kill a command and its child processes, and wait until they have exited."""
    return CommandView.from_record(await core.commands.kill(caller, ref, cid))


@router.get("/commands/{cid}/logs", response_model=Logs)
async def read_output(
    core: CoreDep,
    caller: CallerDep,
    ref: SandboxRefDep,
    cid: str,
    cursor: int = 0,
    follow: bool = False,
    stream: bool = False,
    encoding: Encoding = "utf-8",
    last_event_id: Annotated[int | None, Header()] = None,
) -> Logs | EventStream:
    """Read a command's output from the byte offset `cursor`.

    With `follow` or `stream`, send server-sent events until the command exits.
    """
    if follow or stream:
        cursor = cursor if last_event_id is None else last_event_id
        return _stream_output(core.commands.follow(caller, ref, cid, cursor), cursor, encoding)
    return Logs.from_chunks(*await core.commands.read(caller, ref, cid, cursor), cursor, encoding)


def _stream_output(
    command: AbstractAsyncContextManager[FollowedOutput], cursor: int, encoding: Encoding
) -> EventStream:
    async def relayed() -> AsyncGenerator[bytes]:
        async with command as following, aclosing(output.events(following, cursor, encoding)) as events:
            async for event in events:
                yield event

    return EventStream(relayed(), render_error)


@router.post("/commands/{cid}/stdin", status_code=204, openapi_extra=raw_body())
async def send_input(
    core: CoreDep, caller: CallerDep, ref: SandboxRefDep, cid: str, request: Request, close: bool = False
) -> None:
    """Stream the request body to a command's stdin. With `close`, close stdin afterwards."""
    await core.commands.send_input(caller, ref, cid, request.stream(), close)


def _signal_number(value: Any) -> Any:
    if not isinstance(value, str):
        return value
    name = f"SIG{value[:32].upper().removeprefix('SIG')}"
    if name not in signal.Signals.__members__:
        raise ValueError(f"no signal has this name. {suggest(name, signal.Signals.__members__)}")
    return signal.Signals[name].value


class SignalBody(Schema):
    signal: Annotated[Integer, BeforeValidator(_signal_number, json_schema_input_type=int | str)]


@router.post("/commands/{cid}/signal", status_code=204)
async def send_signal(
    core: CoreDep, caller: CallerDep, ref: SandboxRefDep, cid: str, body: SignalBody
) -> None:
    """Send a signal to a command's process group, by number or by a name such as `SIGINT`."""
    await core.commands.signal(caller, ref, cid, body.signal)


@router.post("/commands/{cid}/resize", status_code=204)
async def resize(core: CoreDep, caller: CallerDep, ref: SandboxRefDep, cid: str, body: Size) -> None:
    """Resize a command's terminal."""
    await core.commands.resize(caller, ref, cid, (body.cols, body.rows))
