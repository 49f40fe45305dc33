"""The process service. A process is a background command, and all that is known of it is with the agent."""

import base64
import codecs
import secrets
import signal
from collections.abc import AsyncGenerator, AsyncIterator
from contextlib import aclosing
from typing import Annotated, Literal

from pydantic import Field
from starlette.responses import Response

from sandlot.api.envd import connect
from sandlot.api.envd.connect import Binary, Message
from sandlot.api.envd.dialect import Json, Visit
from sandlot.api.web.shapes import Whole
from sandlot.core.inside import processes
from sandlot.core.inside.commands import Following
from sandlot.core.rules import MAX_ARGUMENT
from sandlot.model.errors import Conflict, Invalid, NotFound, NotRunning, SandboxFault, SandlotError
from sandlot.model.guest import MAX_NOTES, CommandRequest, CommandStatus, Phase, Source

KEEPALIVE: Json = {"event": {"keepalive": {}}}

_MARK = "envd:"  # the notes of a command that was started here, before its tag
_AFTERLIFE = 30  # seconds for which a process that has ended can be connected to
_STREAMS = {Source.STDOUT: "stdout", Source.STDERR: "stderr", Source.TERMINAL: "pty"}

Tag = Annotated[str, Field(max_length=1024)]


class Config(Message):
    cmd: str
    args: list[str] = []
    envs: dict[str, str] = {}
    cwd: str | None = None


class Size(Message):
    cols: Whole
    rows: Whole


class Pty(Message):
    size: Size


class Start(Message):
    process: Config
    pty: Pty | None = None
    tag: Tag = ""
    stdin: bool = True
    timeout_ms: Whole = 0


class Selector(Message):
    pid: Whole | None = None
    tag: Tag = ""


class Chosen(Message):
    process: Selector


class Input(Message):
    stdin: Binary | None = None
    pty: Binary | None = None


class SendInput(Chosen):
    input: Input


class SendSignal(Chosen):
    signal: Literal["SIGNAL_SIGTERM", "SIGNAL_SIGKILL", 15, 9]


class Update(Chosen):
    pty: Pty | None = None


class _Data(Message):
    input: Input


class _Streamed(Message):
    start: Chosen | None = None
    data: _Data | None = None
    keepalive: Message | None = None


async def start(visit: Visit, message: Start) -> AsyncGenerator[Json]:
    core, caller, sandbox, config = visit.core, visit.caller, visit.sandbox, message.process
    cwd = visit.dialect.path(sandbox, visit.user, config.cwd or "")
    if cwd.startswith("~"):
        cwd = await processes.directory(core.access, caller, sandbox.id, cwd, visit.user)
    defaults = {
        name: it for name, it in visit.dialect.variables(sandbox).items() if name not in sandbox.spec.env
    }
    memo = config.model_dump_json(exclude_none=True)
    line = visit.dialect.is_shell_line(config.cmd, config.args)
    request = CommandRequest(
        argv=None if line else [config.cmd, *await _fitted(visit, config)],
        command=config.cmd if line else None,
        env=defaults | config.envs,
        cwd=cwd or None,
        user=visit.user,
        stdin=message.stdin,
        timeout=message.timeout_ms / 1000 or connect.timeout_of(visit.request),
        terminal=(message.pty.size.cols, message.pty.size.rows) if message.pty else None,
        notes=_MARK + message.tag,
        memo=memo if len(memo) <= MAX_NOTES else "",
        awaited=True,
        may_setsid=visit.dialect.may_setsid,
    )
    status = await core.commands.start(caller, sandbox.id, request)
    async with aclosing(_events(visit, status, 0)) as events:
        async for event in events:
            yield event


async def _fitted(visit: Visit, config: Config) -> list[str]:
    """The arguments. The SDKs send a whole command as one, which may be longer than the kernel takes.

    Such a command goes into a file, which the shell reads and removes before it runs the command.
    """
    match config.cmd, config.args:
        case "/bin/bash", ["-l", "-c", line] if (
            len(data := line.encode()) > MAX_ARGUMENT and b"\0" not in data
        ):
            path = f"/tmp/.command-{secrets.token_hex(16)}"
            await visit.core.files.write(visit.target(path), _once(data), 0o600)
            return ["-l", "-c", f'eval "$(/bin/cat {path} && /bin/rm {path} || echo exit 126)"']
    return config.args


async def _once(data: bytes) -> AsyncIterator[bytes]:
    yield data


async def attach(visit: Visit, message: Chosen) -> AsyncGenerator[Json]:
    status = await find(visit, message.process, ended=True)
    async with aclosing(_events(visit, status, status.output_bytes)) as events:
        async for event in events:
            yield event


async def _events(visit: Visit, status: CommandStatus, offset: int) -> AsyncGenerator[Json]:
    async with visit.core.commands.follow(visit.caller, visit.sandbox.id, status.id, offset) as output:
        yield {"event": {"start": visit.dialect.identity(status)}}
        async for source, data in _pieces(output, offset, visit.dialect.whole_characters):
            if data:
                yield {"event": {"data": {_STREAMS[source]: base64.b64encode(data).decode()}}}
    yield {"event": {"end": _ending(output.status)}}


async def _pieces(output: Following, offset: int, whole: bool) -> AsyncIterator[tuple[Source, bytes]]:
    held: dict[Source, bytes] = {}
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


def _ending(status: CommandStatus) -> Json:
    if status.phase is Phase.LOST:
        raise NotRunning("the sandbox stopped while the process ran.")
    if status.timed_out:
        raise connect.DeadlineExceeded("the process was killed at its timeout")
    if status.signal:
        words = f"signal: {(signal.strsignal(status.signal) or str(status.signal)).lower()}"
        ending: Json = {"exitCode": -1, "exited": False, "status": words}
    else:
        ending = {"exitCode": status.exit_code, "exited": True, "status": f"exit status {status.exit_code}"}
    if status.exit_code:
        ending["error"] = ending["status"] + " (the sandbox ran out of memory)" * status.oom_killed
    return ending


async def find(visit: Visit, selector: Selector, ended: bool = False) -> CommandStatus:
    """The newest that runs, or with `ended` one that has just ended."""
    if (selector.pid is None) == (not selector.tag):
        raise Invalid("process needs either a pid or a tag.", field="process")
    match = {"notes": _MARK + selector.tag} if selector.tag else {"pid": selector.pid}
    found = await _ours(visit, **match)
    lately = visit.core.context.now() - _AFTERLIFE
    fitting = [it for it in found if it.phase is Phase.RUNNING]
    if ended and not fitting:
        fitting = [it for it in found if (it.exited_at or 0) > lately]
    if not fitting:
        named = f"tag {selector.tag[:128]!r}" if selector.tag else f"pid {selector.pid}"
        raise NotFound(f"process with {named} not found.", code="process_not_found")
    return fitting[-1]


async def _ours(visit: Visit, **match: object) -> list[CommandStatus]:
    found = await processes.find(visit.core.access, visit.caller, visit.sandbox.id, **match)
    return [status for status in found if status.notes.startswith(_MARK)]


async def list_running(visit: Visit, _: Message) -> Json:
    def shown(status: CommandStatus) -> Json:
        try:
            config = connect.parse(Config, status.memo.encode())
        except Invalid:  # it was too long to keep
            config = Config(cmd="".join(status.argv[:1]), args=status.argv[1:])
        tag = {"tag": status.notes.removeprefix(_MARK)} if status.notes != _MARK else {}
        return {"config": config.model_dump(exclude_none=True), **visit.dialect.identity(status), **tag}

    return {"processes": [shown(status) for status in await _ours(visit, phase=Phase.RUNNING)]}


async def send_input(visit: Visit, message: SendInput) -> Json:
    await _type(visit, await find(visit, message.process), message.input)
    return {}


async def stream_input(visit: Visit) -> Response:
    status = None
    try:
        async for data in connect.messages(visit.request):
            message = connect.parse(_Streamed, data)
            if message.start:
                status = await find(visit, message.start.process)
            if message.data:
                if not status:
                    raise Invalid("the stream must begin with start.", field="start")
                await _type(visit, status, message.data.input)
    except SandlotError as error:
        return Response(connect.last_frame(error), media_type=connect.MEDIA_TYPE)
    return Response(connect.frame({}) + connect.last_frame(), media_type=connect.MEDIA_TYPE)


async def _type(visit: Visit, status: CommandStatus, given: Input) -> None:
    data, other = (given.pty, given.stdin) if status.terminal else (given.stdin, given.pty)
    if other is not None:
        raise Invalid(
            f"this process takes its input as {'pty' if status.terminal else 'stdin'}.", field="input"
        )
    await _feed(visit, status, data or b"", close=False)


async def close_input(visit: Visit, message: Chosen) -> Json:
    status = await find(visit, message.process)
    if status.terminal:
        raise Conflict("a terminal's input cannot be closed. Send it Ctrl+D, the byte 4.")
    await _feed(visit, status, b"", close=True)
    return {}


async def _feed(visit: Visit, status: CommandStatus, data: bytes, close: bool) -> None:
    await visit.core.commands.send_input(visit.caller, visit.sandbox.id, status.id, _once(data), close)


async def send_signal(visit: Visit, message: SendSignal) -> Json:
    status, commands = await find(visit, message.process), visit.core.commands
    if message.signal in ("SIGNAL_SIGKILL", 9):
        await commands.kill(visit.caller, visit.sandbox.id, status.id)
    else:
        await commands.signal(visit.caller, visit.sandbox.id, status.id, signal.SIGTERM)
    return {}


async def update(visit: Visit, message: Update) -> Json:
    status = await find(visit, message.process)
    if message.pty:
        size = message.pty.size.cols, message.pty.size.rows
        await visit.core.commands.resize(visit.caller, visit.sandbox.id, status.id, size)
    return {}
