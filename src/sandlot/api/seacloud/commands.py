"""What SeaCloud's runtime adds to the process service, and what its clients need otherwise."""

import base64
import signal
from collections.abc import AsyncGenerator
from contextlib import aclosing

from starlette.responses import Response

from sandlot.api.envd import connect, process
from sandlot.api.envd.connect import Message
from sandlot.api.envd.dialect import Json, Visit
from sandlot.api.envd.runtime import json_response
from sandlot.api.web.exits import CANNOT_RUN
from sandlot.api.web.shapes import Whole
from sandlot.api.web.streams import while_connected
from sandlot.core import rules
from sandlot.core.inside.commands import MAX_COLLECTED
from sandlot.model.errors import Conflict, NotFound, NotRunning, SandlotError
from sandlot.model.guest import CommandRequest, Phase, Source

_TIMED_OUT = "the command timed out, and was killed"
_KILLED = 128 + signal.SIGKILL


class _Run(Message):
    cmd: str
    args: list[str] = []
    cwd: str = ""
    env: dict[str, str] = {}
    timeout_ms: Whole = 0
    stdin: str = ""


class Named(Message):
    cmd_id: str


def _text(data: bytes) -> str:
    return data.decode(errors="replace")


async def run(visit: Visit) -> Response:
    """With no `args`, `cmd` is a shell line. If the client hangs up, the command is killed."""
    body = connect.parse(_Run, await connect.only_message(visit.request))
    rules.between("timeoutMs", body.timeout_ms, 0, 1000 * rules.MAX_SECONDS)
    request = CommandRequest(
        argv=[body.cmd, *body.args] if body.args else None,
        command=None if body.args else body.cmd,
        env=body.env,
        cwd=body.cwd or None,
        user=visit.user,
        timeout=body.timeout_ms / 1000 or None,
    )
    try:
        async with while_connected(visit.request.receive):
            ended = await visit.core.commands.run(
                visit.caller, visit.sandbox.id, request, body.stdin.encode()
            )
    except SandlotError as error:
        if error.code not in CANNOT_RUN:
            raise
        nothing = {"stdout": "", "stderr": "", "duration_ms": 0}
        return json_response(nothing | {"exit_code": CANNOT_RUN[error.code], "error": error.message})
    view = {
        "stdout": _text(ended.stdout),
        "stderr": _text(ended.stderr),
        "exit_code": ended.status.exit_code,
        "duration_ms": round(1000 * ended.seconds),
    }
    troubles = {
        _TIMED_OUT: ended.status.timed_out,
        "the sandbox ran out of memory": ended.status.oom_killed,
        f"the output was cut at {MAX_COLLECTED >> 20} MiB": ended.truncated,
    }
    if said := "; ".join(words for words, so in troubles.items() if so):
        view["error"] = said
    return json_response(view)


def start(visit: Visit, message: process.Start) -> AsyncGenerator[Json]:
    return _readable(process.start(visit, message))


def attach(visit: Visit, message: process.Chosen) -> AsyncGenerator[Json]:
    return _readable(process.attach(visit, message))


async def _readable(events: AsyncGenerator[Json]) -> AsyncGenerator[Json]:
    """Clients fail on a frame that is not UTF-8, and take a stream with no `end` for a success."""
    try:
        async with aclosing(events):
            async for message in events:
                data = message["event"].get("data", {})
                for source, coded in data.items():
                    data[source] = base64.b64encode(_text(base64.b64decode(coded)).encode()).decode()
                yield message
    except connect.DeadlineExceeded:
        yield {"event": {"end": {"exited": False, "status": f"exit status {_KILLED}", "error": _TIMED_OUT}}}


async def send_signal(visit: Visit, message: process.SendSignal) -> Json:
    try:
        return await process.send_signal(visit, message)
    except NotRunning as error:  # the SDK signals its code contexts before a delete, and passes only a 404
        raise NotFound(f"no process is running: {error.message}", code="process_not_found") from None


async def result(visit: Visit, message: Named) -> Json:
    commands = visit.core.commands
    rules.text("cmdId", message.cmd_id, 128)
    if (await commands.status(visit.caller, visit.sandbox.id, message.cmd_id)).phase is Phase.RUNNING:
        raise NotFound("the process has not finished.", code="process_running")
    chunks, status = await commands.read(visit.caller, visit.sandbox.id, message.cmd_id, 0)
    if status.phase is Phase.LOST:
        raise Conflict("the sandbox stopped while the process ran, so it has no result.", code="process_lost")
    view: Json = {
        "exitCode": status.exit_code,
        "stdout": _text(b"".join(it.data for it in chunks if it.source is not Source.STDERR)),
        "stderr": _text(b"".join(it.data for it in chunks if it.source is Source.STDERR)),
        "startedAtUnix": int(status.started_at),
    }
    if lost := status.output_bytes - sum(len(it.data) for it in chunks):
        view["stderr"] += f"\n[{lost} bytes of this process's output are no longer kept]\n"
    return view
