"""Contexts: the commands and REPLs of a sandbox."""

import posixpath
import signal
from collections.abc import Iterable
from typing import Literal

from fastapi import Request
from pydantic import Field

from sandlot.api.common.callers import CallerDep, CoreDep
from sandlot.api.common.schemas import Integer, Number, Schema
from sandlot.api.common.streams import cancel_on_disconnect
from sandlot.api.common.text import OutputDecoder
from sandlot.api.vendors.sandbox0.errors import error_reply
from sandlot.api.vendors.sandbox0.formats import (
    Json,
    Reply,
    SandboxRefDep,
    format_time,
    make_router,
    success_reply,
)
from sandlot.api.vendors.sandbox0.repls import PROMPT, ReplBody
from sandlot.core.exec.service import MAX_COLLECTED
from sandlot.core.service import Core
from sandlot.model.errors import Conflict, Invalid, NotRunning, suggest
from sandlot.model.guest import Chunk, CommandRequest, CommandStatus, OutputStream, Phase
from sandlot.model.identity import Caller
from sandlot.model.program_state import ProgramState

router = make_router("/sandboxes/{id}/contexts")

_EXEC_TIMEOUT = 30  # seconds


class Size(Schema):
    rows: Integer = 24
    cols: Integer = 80


class CommandBody(Schema):
    command: list[str]


class ContextBody(Schema):
    type: Literal["cmd", "repl"] = "repl"
    cmd: CommandBody | None = None
    repl: ReplBody | None = None
    cwd: str = ""
    env_vars: dict[str, str] = {}
    pty_size: Size | None = None
    ttl_sec: Number = 0
    idle_timeout_sec: Number = 0
    wait_until_done: bool = False

    def request(self) -> CommandRequest:
        if (self.type == "cmd") != bool(self.cmd) or (self.cmd and self.repl):
            raise Invalid('give cmd.command with type "cmd", or else repl with type "repl".', field="type")
        return CommandRequest(
            argv=self.cmd.command if self.cmd else None,
            env=self.env_vars,
            cwd=self.cwd or None,
            stdin=not self.wait_until_done,  # no input can be sent before the id is returned
            timeout=self.ttl_sec or None,
            terminal=(self.pty_size.cols, self.pty_size.rows) if self.pty_size else None,
        )


class InputBody(Schema):
    data: str


class SignalBody(Schema):
    signal: str = Field(max_length=32)


def signal_number(name: str) -> int:
    if name.isascii() and name.isdigit():
        return int(name[:8])
    known = {each.removeprefix("SIG"): number for each, number in signal.Signals.__members__.items()}
    if (short := name[:32].upper().removeprefix("SIG")) not in known:
        raise Invalid(f"no signal is called {short!r}. {suggest(short, known)}", field="signal")
    return known[short]


def exit_fields(status: CommandStatus) -> Json:
    """Return the exit fields, which only newer clients read."""
    states = {Phase.RUNNING: "running", Phase.KILLED: "killed", Phase.LOST: "killed"}
    state = states.get(status.phase) or ("crashed" if status.exit_code else "stopped")
    return {"state": state} | ({} if status.exit_code is None else {"exit_code": status.exit_code})


def _status_fields(found: ProgramState) -> Json:
    dialogue = found.program.dialogue
    kind = {"type": "repl", "alias": dialogue.language} if dialogue else {"type": "cmd"}
    return kind | {"running": found.running, "paused": False}


def _view(found: ProgramState) -> Json:
    return {
        "id": found.program.id,
        **_status_fields(found),
        "cwd": posixpath.normpath(posixpath.join(found.sandbox.spec.workdir, found.request.cwd or "")),
        "env_vars": found.request.env,
        "created_at": format_time(found.program.created_at),
        **exit_fields(found.status),
    }


def _output_fields(chunks: Iterable[Chunk], status: CommandStatus) -> Json:
    merged: list[str] = []
    apart: dict[bool, list[str]] = {False: [], True: []}
    decoder, size = OutputDecoder(), 0

    def keep(source: OutputStream, text: str) -> None:
        merged.append(text)
        apart[source is OutputStream.STDERR].append(text)

    for chunk in chunks:
        size += len(chunk.data)
        keep(chunk.source, decoder.decode(chunk)[0])
    running = status.phase is Phase.RUNNING
    for source, text in () if running else decoder.finish():
        keep(source, text)
    texts = {"output_raw": "".join(merged), "stdout": "".join(apart[False]), "stderr": "".join(apart[True])}
    return texts | exit_fields(status) | {"running": running, "truncated": size < status.output_bytes}


async def _wait(core: Core, caller: Caller, found: ProgramState) -> Json:
    chunks, size = [], 0
    async with core.commands.follow(caller, found.sandbox.id, found.status.id, 0) as output:
        async for chunk in output:
            if (size := size + len(chunk.data)) <= MAX_COLLECTED:
                chunks.append(chunk)
    if output.status.phase is Phase.LOST:
        raise NotRunning("the sandbox stopped while the command ran.")
    return _output_fields(chunks, output.status)


async def _exec(core: Core, caller: Caller, found: ProgramState, data: str) -> Json | Reply:
    """Run input in a REPL, and return a terminal transcript: prompts, input and output."""
    if not found.running:
        return _finished_error()
    answer = await core.repls.execute(caller, found.sandbox.id, found.program.id, data, _EXEC_TIMEOUT)
    if answer.timed_out:
        message = f"no prompt within {_EXEC_TIMEOUT} s. The input is still running; send INT to stop it."
        return error_reply(408, "exec_timeout", message)
    shown: list[str] = []
    for turn in answer.turns:
        if found.program.dialogue:
            shown.append(f"{turn.prompt if shown else PROMPT}{turn.input}\n".replace("\n", "\r\n"))
        shown.append(turn.output.decode(errors="replace"))
    return {"output_raw": "".join(shown), "truncated": answer.truncated} | exit_fields(answer.status)


def _finished_error() -> Reply:
    return error_reply(
        410, "process_finished", "the context's process has ended. Restart it, or create another."
    )


@router.post("")
async def create(
    core: CoreDep, caller: CallerDep, ref: SandboxRefDep, body: ContextBody, request: Request
) -> Reply:
    if body.type == "cmd":
        found = await core.repls.programs.start(caller, ref, body.request(), body.idle_timeout_sec)
        if not body.wait_until_done:
            return success_reply(_view(found), 201)
        async with cancel_on_disconnect(request.receive):
            return success_reply(_view(found) | await _wait(core, caller, found), 201)

    repl = body.repl or ReplBody()
    found = await core.repls.start(caller, ref, repl.interpreter(), body.request(), body.idle_timeout_sec)
    if repl.input and body.wait_until_done:
        result = await _exec(core, caller, found, repl.input)
        if isinstance(result, Reply):
            return result
        return success_reply(_view(found) | result | {"running": result["state"] == "running"}, 201)
    if repl.input:
        await core.repls.programs.send(caller, found, repl.input.removesuffix("\n").encode() + b"\n")
    return success_reply(_view(found), 201)


@router.get("")
async def list_contexts(core: CoreDep, caller: CallerDep, ref: SandboxRefDep) -> Reply:
    return success_reply({"contexts": [_view(found) for found in await core.repls.programs.all(caller, ref)]})


@router.get("/{ctx}")
async def get_context(core: CoreDep, caller: CallerDep, ref: SandboxRefDep, ctx: str) -> Reply:
    """Return a context with its command's output so far. Newer clients poll this route for output."""
    found = await core.repls.programs.get(caller, ref, ctx)
    if found.program.dialogue:
        return success_reply(_view(found))
    return success_reply(
        _view(found) | _output_fields(*await core.commands.read(caller, found.sandbox.id, found.status.id, 0))
    )


@router.delete("/{ctx}")
async def delete_context(core: CoreDep, caller: CallerDep, ref: SandboxRefDep, ctx: str) -> Reply:
    await core.repls.programs.delete(caller, ref, ctx)
    return success_reply({"deleted": True})


@router.post("/{ctx}/restart")
async def restart(core: CoreDep, caller: CallerDep, ref: SandboxRefDep, ctx: str) -> Reply:
    return success_reply(_view(await core.repls.restart(caller, ref, ctx)))


@router.post("/{ctx}/exec")
async def execute(
    core: CoreDep, caller: CallerDep, ref: SandboxRefDep, ctx: str, body: InputBody, request: Request
) -> Reply:
    found = await core.repls.programs.get(caller, ref, ctx)
    async with cancel_on_disconnect(request.receive):
        result = await _exec(core, caller, found, body.data)
    return result if isinstance(result, Reply) else success_reply(result)


@router.post("/{ctx}/input")
async def write(core: CoreDep, caller: CallerDep, ref: SandboxRefDep, ctx: str, body: InputBody) -> Reply:
    found = await core.repls.programs.get(caller, ref, ctx)
    if not found.running:
        return _finished_error()
    await core.repls.programs.send(caller, found, body.data.encode())
    return success_reply({"written": True})


async def _running_command_id(core: Core, caller: Caller, ref: SandboxRefDep, ctx: str) -> str:
    """Return the id of the context's running command."""
    found = await core.repls.programs.get(caller, ref, ctx)
    if not found.running:
        raise Conflict("the context's process has ended.", code="command_ended")
    return found.status.id


@router.post("/{ctx}/resize")
async def resize(core: CoreDep, caller: CallerDep, ref: SandboxRefDep, ctx: str, body: Size) -> Reply:
    await core.commands.resize(
        caller, ref, await _running_command_id(core, caller, ref, ctx), (body.cols, body.rows)
    )
    return success_reply({"resized": True})


@router.post("/{ctx}/signal")
async def send_signal(
    core: CoreDep, caller: CallerDep, ref: SandboxRefDep, ctx: str, body: SignalBody
) -> Reply:
    await core.commands.signal(
        caller, ref, await _running_command_id(core, caller, ref, ctx), signal_number(body.signal)
    )
    return success_reply({"signaled": True})


@router.get("/{ctx}/stats")
async def stats(core: CoreDep, caller: CallerDep, ref: SandboxRefDep, ctx: str) -> Reply:
    found = await core.repls.programs.get(caller, ref, ctx)
    used = await core.repls.programs.usage(caller, found)
    usage = {
        "cpu_percent": round(100 * used.cpu_seconds / max(core.now() - found.status.started_at, 0.01), 2),
        "memory_rss": used.resident_bytes,
        "memory_bytes": used.resident_bytes,
        "memory_vms": used.virtual_bytes,
        "open_files": used.open_files,
        "thread_count": used.threads,
        "io_read_bytes": used.read_bytes,
        "io_write_bytes": used.written_bytes,
        "container_memory_limit": found.sandbox.spec.limits.memory_mb << 20,
    }
    return success_reply({"context_id": found.program.id, **_status_fields(found), "usage": usage})
