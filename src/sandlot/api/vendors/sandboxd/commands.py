"""Exec routes, with buffered or streamed output."""

from collections.abc import AsyncGenerator

from fastapi import Request, Response
from fastapi.responses import JSONResponse, PlainTextResponse

from sandlot.api.common.bodies import StrictRouter
from sandlot.api.common.callers import CallerDep, CoreDep
from sandlot.api.common.exit_codes import EXEC_FAILURE_EXIT_CODES
from sandlot.api.common.schemas import Schema
from sandlot.api.common.streams import StreamedResponse, cancel_on_disconnect
from sandlot.api.vendors.sandboxd.formats import SandboxRefDep, format_status, omit_empty
from sandlot.core.exec.service import MAX_COLLECTED
from sandlot.core.service import Core
from sandlot.model import validation
from sandlot.model.errors import Invalid, NotRunning, SandboxFault
from sandlot.model.guest import CommandRequest, OutputStream
from sandlot.model.identity import Caller, Scope
from sandlot.model.sandbox import SandboxRef, State

router = StrictRouter()


class ExecBody(Schema):
    cmd: list[str]
    stream: bool = False


@router.post("/sandbox/{id}/exec")
async def execute(
    core: CoreDep, caller: CallerDep, ref: SandboxRefDep, request: Request, body: ExecBody
) -> Response:
    sandbox = await core.sandboxes.get(caller, ref, Scope.EXEC)
    validation.check_arguments("cmd", body.cmd)
    if sandbox.state is not State.RUNNING:  # the core would resume the sandbox
        raise NotRunning(f"the sandbox's status is {format_status(sandbox)}. Wake it first.")
    command = CommandRequest(body.cmd)
    if body.stream:
        return StreamedResponse(_stream(core, caller, sandbox.id, command), PlainTextResponse.media_type)
    try:
        async with cancel_on_disconnect(request.receive):
            result = await core.commands.run(caller, sandbox.id, command)
    except Invalid as error:
        return JSONResponse({"stdout": "", "stderr": f"{error.message}\n", "exit_code": _exit_code(error)})
    except NotRunning as error:
        raise SandboxFault(error.message) from None
    stdout, stderr = (data.decode(errors="replace") for data in (result.stdout, result.stderr))
    answer = {"stdout": stdout, "stderr": stderr, "exit_code": result.status.exit_code}
    return JSONResponse(answer | omit_empty(truncated=result.truncated))


async def _stream(
    core: Core, caller: Caller, ref: SandboxRef, command: CommandRequest
) -> AsyncGenerator[bytes]:
    """Stream stdout as it arrives. Stderr is buffered and sent afterward."""
    last, stderr = b"", bytearray()
    try:
        async with core.commands.stream(caller, ref, command) as output:
            yield b""
            async for chunk in output:
                if chunk.source is not OutputStream.STDERR:
                    yield (last := chunk.data)
                elif len(stderr) <= MAX_COLLECTED:
                    stderr += chunk.data
        code = output.status.exit_code
    except Invalid as error:
        code, stderr = _exit_code(error), bytearray(error.message.encode())
    if len(stderr) > MAX_COLLECTED:
        stderr[MAX_COLLECTED:] = b"\n[truncated]"
    section = b"---stderr---\n" + stderr + _line_end(stderr) if stderr else b""
    yield _line_end(last) + section + f"exit_code: {code}\n".encode()


def _line_end(text: bytes | bytearray) -> bytes:
    return b"\n" if text and not text.endswith(b"\n") else b""


def _exit_code(error: Invalid) -> int:
    if error.code not in EXEC_FAILURE_EXIT_CODES:
        raise error
    return EXEC_FAILURE_EXIT_CODES[error.code]
