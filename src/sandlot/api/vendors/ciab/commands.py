"""Routes that run commands."""

import time
from collections import defaultdict
from collections.abc import AsyncGenerator

from fastapi import Request, Response
from starlette.responses import JSONResponse

from sandlot.api.common.bodies import json_body_limit
from sandlot.api.common.callers import CallerDep, CoreDep
from sandlot.api.common.schemas import Number, Schema
from sandlot.api.common.streams import SSE_COMMENT, EventStream, cancel_on_disconnect, sse
from sandlot.api.common.text import OutputDecoder
from sandlot.api.vendors.ciab.events import sse_text
from sandlot.api.vendors.ciab.formats import Json, SandboxRefDep, make_router, render_error
from sandlot.core.service import Core
from sandlot.model import validation
from sandlot.model.errors import NotRunning
from sandlot.model.guest import CommandRequest, OutputStream
from sandlot.model.identity import Caller, Scope
from sandlot.model.sandbox import SandboxRef, State

router = make_router("/sandboxes/{id}/exec")

_STDIN_BODY_LIMIT = json_body_limit(64 << 20)
_MAX_LINE = 1 << 20  # characters; a longer line is sent before it ends


class ExecBody(Schema):
    command: list[str]
    workdir: str = ""
    env: dict[str, str] = {}
    stdin: str = ""
    timeout_secs: Number = 0
    tty: bool = False

    async def request(self, core: Core, caller: Caller, ref: SandboxRef) -> CommandRequest:
        """Build the command request. This API rejects a provisioning sandbox; the core would wait for it."""
        if (await core.sandboxes.get(caller, ref, Scope.EXEC)).state is State.CREATING:
            raise NotRunning("the sandbox is pending. Wait until it is running.")
        validation.check_arguments("command", self.command)
        validation.check_seconds("timeout_secs", self.timeout_secs)
        return CommandRequest(
            self.command,
            env=self.env,
            cwd=self.workdir or None,
            timeout=self.timeout_secs or None,
            terminal=(80, 24) if self.tty else None,
        )


@router.post("", openapi_extra=_STDIN_BODY_LIMIT, response_model=None)
async def run(
    core: CoreDep, caller: CallerDep, ref: SandboxRefDep, body: ExecBody, request: Request
) -> Response:
    command = await body.request(core, caller, ref)
    async with cancel_on_disconnect(request.receive):
        result = await core.commands.run(caller, ref, command, body.stdin.encode())
    answer: Json = {
        "exit_code": result.status.exit_code,
        "stdout": result.stdout.decode(errors="replace"),
        "stderr": result.stderr.decode(errors="replace"),
        "duration_ms": round(1000 * result.seconds),
        **({"truncated": True} if result.truncated else {}),
    }
    if result.status.timed_out:
        message = f"the command was killed after {body.timeout_secs:g} s. Raise timeout_secs."
        return JSONResponse({"error": {"code": "timeout", "message": message}} | answer, 504)
    return JSONResponse(answer)


@router.post("/stream", openapi_extra=_STDIN_BODY_LIMIT)
async def run_streamed(core: CoreDep, caller: CallerDep, ref: SandboxRefDep, body: ExecBody) -> Response:
    command = await body.request(core, caller, ref)

    async def events() -> AsyncGenerator[bytes]:
        began, decoder = time.monotonic(), OutputDecoder()
        unended: dict[OutputStream, str] = defaultdict(str)
        async with core.commands.stream(caller, ref, command, body.stdin.encode()) as output:
            yield SSE_COMMENT
            async for chunk in output:
                source = chunk.source
                *lines, unended[source] = (unended[source] + decoder.decode(chunk)[0]).split("\n")
                if len(unended[source]) > _MAX_LINE:
                    lines.append(unended.pop(source))
                yield b"".join(_line_event(source, line) for line in lines)
        for source, text in decoder.finish():
            unended[source] += text
        yield b"".join(_line_event(source, line) for source, line in unended.items() if line)
        ending = {
            "exit_code": output.status.exit_code,
            "duration_ms": round(1000 * (time.monotonic() - began)),
        }
        yield sse("exit", ending | ({"timed_out": True} if output.status.timed_out else {}))

    return EventStream(events(), render_error)


def _line_event(source: OutputStream, text: str) -> bytes:
    return sse_text(text.removesuffix("\r"), "stderr" if source is OutputStream.STDERR else "stdout")
