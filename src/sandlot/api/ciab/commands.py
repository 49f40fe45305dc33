"""Running a command."""

import time
from collections import defaultdict
from collections.abc import AsyncGenerator

from fastapi import Request, Response
from starlette.responses import JSONResponse

from sandlot.api.ciab.events import plain
from sandlot.api.ciab.wire import Json, TheSandbox, render, routes
from sandlot.api.web.bodies import json_up_to
from sandlot.api.web.callers import TheCaller, TheCore
from sandlot.api.web.shapes import Number, Shape
from sandlot.api.web.streams import COMMENT, EventStream, sse, while_connected
from sandlot.api.web.text import Decoder
from sandlot.core import rules
from sandlot.core.records import Ref
from sandlot.core.service import Core
from sandlot.model.errors import NotRunning
from sandlot.model.guest import CommandRequest, Source
from sandlot.model.identity import Caller, Scope
from sandlot.model.sandbox import State

router = routes("/sandboxes/{id}/exec")

_WITH_STDIN = json_up_to(64 << 20)
_MAX_LINE = 1 << 20  # characters, after which a line that has not ended is sent


class ExecBody(Shape):
    command: list[str]
    workdir: str = ""
    env: dict[str, str] = {}
    stdin: str = ""
    timeout_secs: Number = 0
    tty: bool = False

    async def request(self, core: Core, caller: Caller, ref: Ref) -> CommandRequest:
        """The core would wait for a sandbox that is being provisioned, where this API refuses."""
        if (await core.sandboxes.get(caller, ref, Scope.EXEC)).state is State.CREATING:
            raise NotRunning("the sandbox is pending. Wait until it is running.")
        rules.arguments("command", self.command)
        rules.seconds("timeout_secs", self.timeout_secs)
        return CommandRequest(
            self.command,
            env=self.env,
            cwd=self.workdir or None,
            timeout=self.timeout_secs or None,
            terminal=(80, 24) if self.tty else None,
        )


@router.post("", openapi_extra=_WITH_STDIN, response_model=None)
async def run(
    core: TheCore, caller: TheCaller, ref: TheSandbox, body: ExecBody, request: Request
) -> Response:
    command = await body.request(core, caller, ref)
    async with while_connected(request.receive):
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


@router.post("/stream", openapi_extra=_WITH_STDIN)
async def run_streamed(core: TheCore, caller: TheCaller, ref: TheSandbox, body: ExecBody) -> Response:
    command = await body.request(core, caller, ref)

    async def events() -> AsyncGenerator[bytes]:
        began, decoder = time.monotonic(), Decoder()
        unended: dict[Source, str] = defaultdict(str)
        async with core.commands.stream(caller, ref, command, body.stdin.encode()) as output:
            yield COMMENT
            async for chunk in output:
                source = chunk.source
                *lines, unended[source] = (unended[source] + decoder.decode(chunk)[0]).split("\n")
                if len(unended[source]) > _MAX_LINE:
                    lines.append(unended.pop(source))
                yield b"".join(_line(source, line) for line in lines)
        for source, text in decoder.finish():
            unended[source] += text
        yield b"".join(_line(source, line) for source, line in unended.items() if line)
        ending = {
            "exit_code": output.status.exit_code,
            "duration_ms": round(1000 * (time.monotonic() - began)),
        }
        yield sse("exit", ending | ({"timed_out": True} if output.status.timed_out else {}))

    return EventStream(events(), render)


def _line(source: Source, text: str) -> bytes:
    return plain(text.removesuffix("\r"), "stderr" if source is Source.STDERR else "stdout")
