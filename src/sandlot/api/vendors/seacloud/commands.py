"""SeaCloud's additions and changes to the process service."""

import base64
import signal
from collections.abc import AsyncGenerator
from contextlib import aclosing

from starlette.responses import Response

from sandlot.api.common.exit_codes import EXEC_FAILURE_EXIT_CODES
from sandlot.api.common.schemas import Integer
from sandlot.api.common.streams import cancel_on_disconnect
from sandlot.api.vendors.envd import connect, process
from sandlot.api.vendors.envd.connect import Message
from sandlot.api.vendors.envd.dialect import Json, RequestContext
from sandlot.api.vendors.envd.runtime import json_response
from sandlot.core.exec.service import MAX_COLLECTED
from sandlot.model import validation
from sandlot.model.errors import Conflict, NotFound, NotRunning, SandlotError
from sandlot.model.guest import CommandRequest, OutputStream, Phase

_TIMED_OUT = "the command timed out, and was killed"
_SIGKILL_EXIT_CODE = 128 + signal.SIGKILL


class _RunRequest(Message):
    cmd: str
    args: list[str] = []
    cwd: str = ""
    env: dict[str, str] = {}
    timeout_ms: Integer = 0
    stdin: str = ""


class GetResultRequest(Message):
    cmd_id: str


def _decode(data: bytes) -> str:
    return data.decode(errors="replace")


async def run(ctx: RequestContext) -> Response:
    """Run a command. Without `args`, `cmd` is a shell line. A client disconnect kills the command."""
    body = connect.parse(_RunRequest, await connect.read_single_message(ctx.request))
    validation.check_range("timeoutMs", body.timeout_ms, 0, 1000 * validation.MAX_SECONDS)
    request = CommandRequest(
        argv=[body.cmd, *body.args] if body.args else None,
        command=None if body.args else body.cmd,
        env=body.env,
        cwd=body.cwd or None,
        user=ctx.user,
        timeout=body.timeout_ms / 1000 or None,
    )
    try:
        async with cancel_on_disconnect(ctx.request.receive):
            ended = await ctx.core.commands.run(ctx.caller, ctx.sandbox.id, request, body.stdin.encode())
    except SandlotError as error:
        if error.code not in EXEC_FAILURE_EXIT_CODES:
            raise
        nothing = {"stdout": "", "stderr": "", "duration_ms": 0}
        return json_response(
            nothing | {"exit_code": EXEC_FAILURE_EXIT_CODES[error.code], "error": error.message}
        )
    view = {
        "stdout": _decode(ended.stdout),
        "stderr": _decode(ended.stderr),
        "exit_code": ended.status.exit_code,
        "duration_ms": round(1000 * ended.seconds),
    }
    problems = {
        _TIMED_OUT: ended.status.timed_out,
        "the sandbox ran out of memory": ended.status.oom_killed,
        f"the output was cut at {MAX_COLLECTED >> 20} MiB": ended.truncated,
    }
    if error_text := "; ".join(problem for problem, occurred in problems.items() if occurred):
        view["error"] = error_text
    return json_response(view)


def start(ctx: RequestContext, message: process.StartRequest) -> AsyncGenerator[Json]:
    return _normalize_events(process.start(ctx, message))


def attach(ctx: RequestContext, message: process.ProcessRequest) -> AsyncGenerator[Json]:
    return _normalize_events(process.attach(ctx, message))


async def _normalize_events(events: AsyncGenerator[Json]) -> AsyncGenerator[Json]:
    """Adapt events for clients, which fail on invalid UTF-8 and treat a missing `end` as success."""
    try:
        async with aclosing(events):
            async for message in events:
                data = message["event"].get("data", {})
                for source, coded in data.items():
                    data[source] = base64.b64encode(_decode(base64.b64decode(coded)).encode()).decode()
                yield message
    except connect.DeadlineExceeded:
        yield {
            "event": {
                "end": {"exited": False, "status": f"exit status {_SIGKILL_EXIT_CODE}", "error": _TIMED_OUT}
            }
        }


async def send_signal(ctx: RequestContext, message: process.SendSignalRequest) -> Json:
    try:
        return await process.send_signal(ctx, message)
    except NotRunning as error:  # the SDK signals code contexts before a delete, and ignores only 404
        raise NotFound(f"no process is running: {error.message}", code="process_not_found") from None


async def result(ctx: RequestContext, message: GetResultRequest) -> Json:
    commands = ctx.core.commands
    validation.check_text("cmdId", message.cmd_id, 128)
    if (await commands.status(ctx.caller, ctx.sandbox.id, message.cmd_id)).phase is Phase.RUNNING:
        raise NotFound("the process has not finished.", code="process_running")
    chunks, status = await commands.read(ctx.caller, ctx.sandbox.id, message.cmd_id, 0)
    if status.phase is Phase.LOST:
        raise Conflict("the sandbox stopped while the process ran, so it has no result.", code="process_lost")
    view: Json = {
        "exitCode": status.exit_code,
        "stdout": _decode(b"".join(it.data for it in chunks if it.source is not OutputStream.STDERR)),
        "stderr": _decode(b"".join(it.data for it in chunks if it.source is OutputStream.STDERR)),
        "startedAtUnix": int(status.started_at),
    }
    if lost := status.output_bytes - sum(len(it.data) for it in chunks):
        view["stderr"] += f"\n[{lost} bytes of this process's output are no longer kept]\n"
    return view
