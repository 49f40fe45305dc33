"""The process service. Each process is a background command, and the agent holds all its state."""

import base64
import codecs
import secrets
import signal
from collections.abc import AsyncGenerator, AsyncIterator
from contextlib import aclosing
from typing import Annotated, Literal

from pydantic import Field
from starlette.responses import Response

from sandlot.api.common.schemas import Integer
from sandlot.api.vendors.envd import connect
from sandlot.api.vendors.envd.connect import Binary, Message
from sandlot.api.vendors.envd.dialect import Json, RequestContext
from sandlot.core.exec.service import FollowedOutput
from sandlot.model.errors import Conflict, Invalid, NotFound, NotRunning, SandboxFault, SandlotError
from sandlot.model.guest import MAX_NOTES, CommandRequest, CommandStatus, OutputStream, Phase
from sandlot.model.validation import MAX_ARGUMENT

KEEPALIVE: Json = {"event": {"keepalive": {}}}

_NOTES_PREFIX = "envd:"  # starts the notes of commands started here; the tag follows
_RECONNECT_WINDOW = 30  # seconds that a client can still connect after a process ends
_STREAMS = {OutputStream.STDOUT: "stdout", OutputStream.STDERR: "stderr", OutputStream.TERMINAL: "pty"}

Tag = Annotated[str, Field(max_length=1024)]


class ProcessConfig(Message):
    cmd: str
    args: list[str] = []
    envs: dict[str, str] = {}
    cwd: str | None = None


class Size(Message):
    cols: Integer
    rows: Integer


class Pty(Message):
    size: Size


class StartRequest(Message):
    process: ProcessConfig
    pty: Pty | None = None
    tag: Tag = ""
    stdin: bool = True
    timeout_ms: Integer = 0


class ProcessSelector(Message):
    pid: Integer | None = None
    tag: Tag = ""


class ProcessRequest(Message):
    process: ProcessSelector


class Input(Message):
    stdin: Binary | None = None
    pty: Binary | None = None


class SendInputRequest(ProcessRequest):
    input: Input


class SendSignalRequest(ProcessRequest):
    signal: Literal["SIGNAL_SIGTERM", "SIGNAL_SIGKILL", 15, 9]


class UpdateRequest(ProcessRequest):
    pty: Pty | None = None


class _InputData(Message):
    input: Input


class _StreamInputRequest(Message):
    start: ProcessRequest | None = None
    data: _InputData | None = None
    keepalive: Message | None = None


async def start(ctx: RequestContext, message: StartRequest) -> AsyncGenerator[Json]:
    core, caller, sandbox, config = ctx.core, ctx.caller, ctx.sandbox, message.process
    cwd = ctx.dialect.path(sandbox, ctx.user, config.cwd or "")
    if cwd.startswith("~"):
        cwd = await core.commands.resolve_cwd(caller, sandbox.id, cwd, ctx.user)
    defaults = {
        name: it for name, it in ctx.dialect.default_env(sandbox).items() if name not in sandbox.spec.env
    }
    memo = config.model_dump_json(exclude_none=True)
    line = ctx.dialect.is_shell_line(config.cmd, config.args)
    request = CommandRequest(
        argv=None if line else [config.cmd, *await _spill_long_command(ctx, config)],
        command=config.cmd if line else None,
        env=defaults | config.envs,
        cwd=cwd or None,
        user=ctx.user,
        stdin=message.stdin,
        timeout=message.timeout_ms / 1000 or connect.request_timeout(ctx.request),
        terminal=(message.pty.size.cols, message.pty.size.rows) if message.pty else None,
        notes=_NOTES_PREFIX + message.tag,
        memo=memo if len(memo) <= MAX_NOTES else "",
        awaited=True,
        may_setsid=ctx.dialect.may_setsid,
    )
    status = await core.commands.start(caller, sandbox.id, request)
    async with aclosing(_events(ctx, status, 0)) as events:
        async for event in events:
            yield event


async def _spill_long_command(ctx: RequestContext, config: ProcessConfig) -> list[str]:
    """Return the arguments, moving a command that is too long into a file.

    The SDKs send the whole command as one argument, which can exceed the kernel's limit. The shell reads and
    removes the file before it runs the command.
    """
    match config.cmd, config.args:
        case "/bin/bash", ["-l", "-c", line] if (
            len(data := line.encode()) > MAX_ARGUMENT and b"\0" not in data
        ):
            path = f"/tmp/.command-{secrets.token_hex(16)}"
            await ctx.core.files.write(ctx.target(path), _single_chunk(data), 0o600)
            return ["-l", "-c", f'eval "$(/bin/cat {path} && /bin/rm {path} || echo exit 126)"']
    return config.args


async def _single_chunk(data: bytes) -> AsyncIterator[bytes]:
    yield data


async def attach(ctx: RequestContext, message: ProcessRequest) -> AsyncGenerator[Json]:
    status = await find(ctx, message.process, ended=True)
    async with aclosing(_events(ctx, status, status.output_bytes)) as events:
        async for event in events:
            yield event


async def _events(ctx: RequestContext, status: CommandStatus, offset: int) -> AsyncGenerator[Json]:
    async with ctx.core.commands.follow(ctx.caller, ctx.sandbox.id, status.id, offset) as output:
        yield {"event": {"start": ctx.dialect.process_identity(status)}}
        async for source, data in _output_chunks(output, offset, ctx.dialect.whole_characters):
            if data:
                yield {"event": {"data": {_STREAMS[source]: base64.b64encode(data).decode()}}}
    yield {"event": {"end": _end_event(output.status)}}


async def _output_chunks(
    output: FollowedOutput, offset: int, whole: bool
) -> AsyncIterator[tuple[OutputStream, bytes]]:
    held: dict[OutputStream, bytes] = {}
    async for chunk in output:
        if chunk.offset > offset:
            raise SandboxFault("some of the process's output is no longer kept. Is the sandbox's disk full?")
        offset, data = chunk.end, held.pop(chunk.source, b"") + chunk.data
        if whole:
            cut = codecs.utf_8_decode(data, "replace", False)[1]
            data, held[chunk.source] = data[:cut], data[cut:]
        yield chunk.source, data
    for rest in held.items():
        yield rest


def _end_event(status: CommandStatus) -> Json:
    if status.phase is Phase.LOST:
        raise NotRunning("the sandbox stopped while the process ran.")
    if status.timed_out:
        raise connect.DeadlineExceeded("the process was killed at its timeout")
    if status.signal:
        signal_text = f"signal: {(signal.strsignal(status.signal) or str(status.signal)).lower()}"
        ending: Json = {"exitCode": -1, "exited": False, "status": signal_text}
    else:
        ending = {"exitCode": status.exit_code, "exited": True, "status": f"exit status {status.exit_code}"}
    if status.exit_code:
        ending["error"] = ending["status"] + " (the sandbox ran out of memory)" * status.oom_killed
    return ending


async def find(ctx: RequestContext, selector: ProcessSelector, ended: bool = False) -> CommandStatus:
    """Find the newest matching running process. With `ended`, also accept one that just ended."""
    if (selector.pid is None) == (not selector.tag):
        raise Invalid("process needs either a pid or a tag.", field="process")
    match = {"notes": _NOTES_PREFIX + selector.tag} if selector.tag else {"pid": selector.pid}
    found = await _find_envd_commands(ctx, **match)
    lately = ctx.core.now() - _RECONNECT_WINDOW
    fitting = [it for it in found if it.phase is Phase.RUNNING]
    if ended and not fitting:
        fitting = [it for it in found if (it.exited_at or 0) > lately]
    if not fitting:
        named = f"tag {selector.tag[:128]!r}" if selector.tag else f"pid {selector.pid}"
        raise NotFound(f"process with {named} not found.", code="process_not_found")
    return fitting[-1]


async def _find_envd_commands(ctx: RequestContext, **match: object) -> list[CommandStatus]:
    found = await ctx.core.commands.find(ctx.caller, ctx.sandbox.id, **match)
    return [status for status in found if status.notes.startswith(_NOTES_PREFIX)]


async def list_running(ctx: RequestContext, _: Message) -> Json:
    def shown(status: CommandStatus) -> Json:
        try:
            config = connect.parse(ProcessConfig, status.memo.encode())
        except Invalid:  # the value was too long to store
            config = ProcessConfig(cmd="".join(status.argv[:1]), args=status.argv[1:])
        tag = {"tag": status.notes.removeprefix(_NOTES_PREFIX)} if status.notes != _NOTES_PREFIX else {}
        return {"config": config.model_dump(exclude_none=True), **ctx.dialect.process_identity(status), **tag}

    return {"processes": [shown(status) for status in await _find_envd_commands(ctx, phase=Phase.RUNNING)]}


async def send_input(ctx: RequestContext, message: SendInputRequest) -> Json:
    await _send_typed_input(ctx, await find(ctx, message.process), message.input)
    return {}


async def stream_input(ctx: RequestContext) -> Response:
    status = None
    try:
        async for data in connect.iter_messages(ctx.request):
            message = connect.parse(_StreamInputRequest, data)
            if message.start:
                status = await find(ctx, message.start.process)
            if message.data:
                if not status:
                    raise Invalid("the stream must begin with start.", field="start")
                await _send_typed_input(ctx, status, message.data.input)
    except SandlotError as error:
        return Response(connect.end_stream_frame(error), media_type=connect.MEDIA_TYPE)
    return Response(connect.encode_frame({}) + connect.end_stream_frame(), media_type=connect.MEDIA_TYPE)


async def _send_typed_input(ctx: RequestContext, status: CommandStatus, given: Input) -> None:
    data, other = (given.pty, given.stdin) if status.terminal else (given.stdin, given.pty)
    if other is not None:
        raise Invalid(
            f"this process takes its input as {'pty' if status.terminal else 'stdin'}.", field="input"
        )
    await _write_input(ctx, status, data or b"", close=False)


async def close_input(ctx: RequestContext, message: ProcessRequest) -> Json:
    status = await find(ctx, message.process)
    if status.terminal:
        raise Conflict("a terminal's input cannot be closed. Send it Ctrl+D, the byte 4.")
    await _write_input(ctx, status, b"", close=True)
    return {}


async def _write_input(ctx: RequestContext, status: CommandStatus, data: bytes, close: bool) -> None:
    await ctx.core.commands.send_input(ctx.caller, ctx.sandbox.id, status.id, _single_chunk(data), close)


async def send_signal(ctx: RequestContext, message: SendSignalRequest) -> Json:
    status, commands = await find(ctx, message.process), ctx.core.commands
    if message.signal in ("SIGNAL_SIGKILL", 9):
        await commands.kill(ctx.caller, ctx.sandbox.id, status.id)
    else:
        await commands.signal(ctx.caller, ctx.sandbox.id, status.id, signal.SIGTERM)
    return {}


async def update(ctx: RequestContext, message: UpdateRequest) -> Json:
    status = await find(ctx, message.process)
    if message.pty:
        size = message.pty.size.cols, message.pty.size.rows
        await ctx.core.commands.resize(ctx.caller, ctx.sandbox.id, status.id, size)
    return {}
