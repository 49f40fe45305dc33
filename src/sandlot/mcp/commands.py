"""Tools that run commands. They run in the background, so their output can be read again."""

import asyncio
from contextlib import suppress
from typing import Annotated

from pydantic import Field

from sandlot.mcp.results import (
    HEAD_BYTES,
    MAX_TEXT_BYTES,
    ResultBlocks,
    format_call,
    note,
    text,
    trim_partial_end,
    trim_partial_start,
)
from sandlot.mcp.tools import DEFAULT_WAIT, CallContext, SandboxTool, tool_hints, undo_if_cancelled
from sandlot.sdk.commands import Command, CommandInfo
from sandlot.sdk.sync_and_async import Async
from sandlot.sdk.waiting import on_interrupt

_Wait = Annotated[float, Field(ge=0, le=3600)]


class RunCommand(SandboxTool):
    """Run a shell command, and get its output (stdout and stderr together) and exit code. Each call is a new
    shell, so cd and export do not carry over. After wait_seconds the command keeps running in the
    background: use read_output to follow it. To start a server, run it without & and set wait_seconds to 2.
    """

    tool, effects = "run_command", tool_hints(destructive=True, open_world=True)

    command: str = Field(description="A bash command or script. Uses sh if bash is missing.")
    cwd: str = Field("", description="The working directory. Default: the sandbox's.")
    stdin: str = Field("", description="The complete standard input. No more can be sent later.")
    wait_seconds: _Wait = Field(DEFAULT_WAIT, description="How long to wait for the command to end.")

    async def run(self, call: CallContext) -> ResultBlocks:
        box = await self.find_and_start(call)
        starting = box.commands.start(self.command, cwd=self.cwd or None, stdin=self.stdin)
        command = await undo_if_cancelled(starting, lambda command: command.kill())
        async with on_interrupt(command.kill):
            info = await _wait(call, command, self.wait_seconds)
            blocks, end = await self._head_and_tail(command, info.output_bytes)
        return blocks + _status_note(self.sandbox, info, end)

    async def _head_and_tail(self, command: Command[Async], size: int) -> tuple[ResultBlocks, int]:
        """Return the start and end of the output, and the offset after them."""
        start, head = await _read(command, 0, size if size <= MAX_TEXT_BYTES else HEAD_BYTES)
        blocks, seen = _dropped_note(start) + text(head), start + len(head)
        if size <= MAX_TEXT_BYTES:
            return blocks, seen
        start, tail = await _read(
            command, max(seen, size - (MAX_TEXT_BYTES - HEAD_BYTES)), MAX_TEXT_BYTES - HEAD_BYTES
        )
        end, tail = start + len(tail), trim_partial_start(tail)
        if left_out := end - len(tail) - seen:
            blocks += note(
                f"{left_out} bytes are left out here: {_read_output_call(self.sandbox, command.id, seen)}"
            )
        return blocks + text(tail), end


class ReadOutput(SandboxTool):
    """Read the output of a command that run_command started: a part that was left out, or what it has
    written since. It also says whether the command has ended.
    """

    tool, effects = "read_output", tool_hints(read_only=True)

    command_id: str = Field(description="The id that run_command returned.")
    offset: int = Field(0, ge=0, description="The byte to start at.")
    wait_seconds: _Wait = Field(0, description="How long to wait for the command to end first.")

    async def run(self, call: CallContext) -> ResultBlocks:
        command = await (await self.find(call)).commands.get(self.command_id)
        info = await _wait(call, command, self.wait_seconds)
        size = info.output_bytes
        if self.offset > size:
            return note(f"it has written only {size} bytes") + _status_note(self.sandbox, info, size)
        start, data = await _read(command, self.offset, min(MAX_TEXT_BYTES, size - self.offset))
        blocks, end = _dropped_note(start - self.offset) + text(data), start + len(data)
        if size - start > MAX_TEXT_BYTES:
            skip = (
                f". For only the end, give the offset {size - MAX_TEXT_BYTES}"
                if size - end > MAX_TEXT_BYTES
                else ""
            )
            blocks += note(
                f"{size - end} more bytes: {_read_output_call(self.sandbox, command.id, end)}{skip}"
            )
            end = size
        return blocks + _status_note(self.sandbox, info, end)


async def _wait(call: CallContext, command: Command[Async], seconds: float) -> CommandInfo:
    """Wait up to `seconds` for the command to end, reporting its latest line as progress."""
    if command.info.phase != "running" or not seconds:
        return command.info
    call.status = "running"
    with suppress(TimeoutError):
        async with asyncio.timeout(seconds), command.output(command.info.output_bytes) as output:
            async for chunk in output:
                if lines := chunk.text[-200:].strip().splitlines():
                    call.status = lines[-1]
        return command.info
    return await command.reload()


async def _read(command: Command[Async], offset: int, size: int) -> tuple[int, bytes]:
    """Return an offset and up to `size` bytes of output. The offset is later if older output was dropped."""
    data, written = b"", command.info.output_bytes
    if not size or offset >= written:
        return offset, data
    async with command.output(offset) as output:
        async for chunk in output:
            if (start := output.cursor - len(chunk.data)) != offset + len(data):
                offset, data = start, b""
            data += chunk.data
            if len(data) >= size or output.cursor >= written:
                break
    data = data[:size]
    is_last = command.info.phase != "running" and offset + len(data) == command.info.output_bytes
    return offset, data if is_last else trim_partial_end(data)


def _read_output_call(sandbox: str, command: str, offset: int, **more: object) -> str:
    return format_call(ReadOutput.tool, sandbox=sandbox, command_id=command, offset=offset, **more)


def _dropped_note(size: int) -> ResultBlocks:
    advice = "To keep all of a large output, redirect it to a file"
    return note(f"{size} bytes here are no longer kept. {advice}") if size else []


def _status_note(sandbox: str, info: CommandInfo, seen: int) -> ResultBlocks:
    if info.phase == "running":
        follow = _read_output_call(sandbox, info.command_id, seen, wait_seconds=DEFAULT_WAIT)
        return note(f"still running. To wait for it: {follow}. To stop it, run: kill -TERM -{info.pid}")
    if info.exit_code is None:
        return note("the sandbox stopped while it ran, so it has no exit code. Run it again")
    if info.oom_killed:
        advice = "Use less, or create a sandbox with a larger memory_mb"
        return note(f"exit code {info.exit_code}: it ran out of memory. {advice}")
    return note(f"exit code {info.exit_code}" + (f", killed by signal {info.signal}" if info.signal else ""))
