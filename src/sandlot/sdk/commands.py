"""Runs commands: to completion, as a stream, or in the background."""

import base64
import codecs
import json
import os
from collections.abc import AsyncGenerator, Iterable, Mapping, Sequence
from contextlib import aclosing
from dataclasses import dataclass, field
from datetime import datetime
from typing import IO, Any, Literal, TypedDict, Unpack

from sandlot.sdk import content, sse
from sandlot.sdk.arguments import Argument, Duration, Environment, RemotePath
from sandlot.sdk.credentials import with_credential_catalog
from sandlot.sdk.errors import CommandFailed, ConnectionFailed, NotRunning
from sandlot.sdk.http import Transport, path_segment
from sandlot.sdk.schemas import Schema, parse
from sandlot.sdk.sync_and_async import M, Resource, Stream, sync_or_async

Program = str | bytes | os.PathLike[str] | Iterable[Argument]
"""A shell command line (a string), a program (a path), or a program and its arguments (a list)."""

_MAX_COLLECTED = 16 << 20  # bytes per stream, the same limit as the server's


class RunOptions(TypedDict, total=False):
    """Options for running a command.

    Attributes:
        env: Environment variables, added to the sandbox's.
        credentials: Names or ids of stored credentials to provide.
        cwd: The working directory. Default: the sandbox's.
        user: The user to act as. Default: the sandbox's user.
        stdin: Standard input, up to 64 MiB. For more, use `open_stdin` and `Command.send`.
        timeout: Seconds after which the command and all its child processes are killed. Default: no limit, or
            600 for a one-shot run.
    """

    env: Environment | None
    credentials: Sequence[str] | None
    cwd: RemotePath | None
    user: str | None
    stdin: str | bytes | IO[bytes] | Iterable[bytes] | None
    timeout: Duration | None


class StartOptions(RunOptions, total=False):
    """Options for a streamed or background command.

    Attributes:
        open_stdin: Keep standard input open for `Command.send`.
        terminal: Run on a terminal of this size, as (columns, rows).
    """

    open_stdin: bool
    terminal: tuple[int, int] | None


def exec_body(program: Program | None, options: Mapping[str, Any]) -> dict[str, Any]:
    fields = with_credential_catalog(options)
    stdin, size = fields.pop("stdin", None) or b"", fields.pop("terminal", None)
    program = [program] if isinstance(program, os.PathLike) else program
    return {
        "command" if isinstance(program, str | bytes | None) else "argv": program,
        "env": dict(fields.pop("env", None) or {}),
        "stdin": base64.b64encode(content.read_all(stdin)).decode(),
        "timeout_seconds": fields.pop("timeout", None),
        "terminal": size and {"cols": size[0], "rows": size[1]},
        "encoding": "base64",
        **fields,
    }


class Ending(Schema):
    """How a command ended.

    Attributes:
        signal: The number of the signal that ended it, or None.
        timed_out: Whether the timeout expired.
        oom_killed: Whether the kernel killed a process for lack of memory.
    """

    signal: int | None
    timed_out: bool
    oom_killed: bool


class CommandInfo(Ending):
    """The state of a command.

    Attributes:
        command_id: The command's id.
        pid: Its process id in the sandbox.
        argv: The program and its arguments.
        command: The shell command line, if it was given as one.
        terminal: Whether it runs on a terminal.
        phase: `running`, `exited`, `killed`, or `lost` if the sandbox stopped while it ran.
        exit_code: The exit code, or None if it is running or lost.
        output_bytes: How many bytes it has written.
        started_at: When it started.
        exited_at: When it ended, or None.
    """

    command_id: str
    pid: int
    argv: list[str]
    command: str | None
    terminal: bool
    phase: str
    exit_code: int | None
    output_bytes: int
    started_at: datetime
    exited_at: datetime | None


class ExecResponse(Ending):
    """A result as the server sends it, with the output in base64."""

    exit_code: int
    stdout: str
    stderr: str
    truncated: bool
    duration_ms: int

    def result(self) -> "Result":
        stdout, stderr = base64.b64decode(self.stdout), base64.b64decode(self.stderr)
        ending = self.signal, self.timed_out, self.oom_killed
        return Result(self.exit_code, stdout, stderr, *ending, self.truncated, self.duration_ms)


@dataclass(frozen=True, slots=True)
class Result:
    """The result of a finished command.

    Attributes:
        exit_code: The exit code, which is 128 + n after signal n.
        stdout_bytes: The exact bytes of standard output.
        stderr_bytes: The exact bytes of standard error.
        signal: The number of the signal that ended it, or None.
        timed_out: Whether the timeout expired.
        oom_killed: Whether the kernel killed a process for lack of memory.
        truncated: Whether output is missing. Only 16 MiB of each stream is collected.
        duration_ms: The run time, in milliseconds.
    """

    exit_code: int
    stdout_bytes: bytes
    stderr_bytes: bytes
    signal: int | None
    timed_out: bool
    oom_killed: bool
    truncated: bool
    duration_ms: int

    @property
    def stdout(self) -> str:
        """Standard output as UTF-8 text. Invalid bytes are replaced."""
        return self.stdout_bytes.decode(errors="replace")

    @property
    def stderr(self) -> str:
        """Standard error as UTF-8 text. Invalid bytes are replaced."""
        return self.stderr_bytes.decode(errors="replace")

    def check(self) -> "Result":
        """Return this result if the exit code is 0.

        Raises:
            CommandFailed: The exit code is not 0.
        """
        if self.exit_code == 0:
            return self
        outcome = "timed out" if self.timed_out else "ran out of memory" if self.oom_killed else "failed"
        stderr_tail = self.stderr.strip()[-500:]
        error = CommandFailed(
            f"the command {outcome}, with exit code {self.exit_code}"
            + f": {stderr_tail!r}" * bool(stderr_tail)
        )
        error.result = self
        raise error


@dataclass(frozen=True, slots=True)
class Chunk:
    """A piece of a command's output.

    Attributes:
        stream: The stream it was written to.
        data: The exact bytes.
        text: The bytes as UTF-8 text. A character split across two chunks appears in the second.
    """

    stream: Literal["stdout", "stderr"]
    data: bytes
    text: str = field(repr=False)


class Command(Resource[M]):
    """A handle to a command in a sandbox.

    Attributes:
        id: The command's id.
        info: Its last known state. `reload` refreshes it.
    """

    def __init__(self, wire: Transport[M], sandbox: str, info: CommandInfo) -> None:
        super().__init__(wire, f"{sandbox}/commands/{path_segment(info.command_id)}")
        self._sandbox = sandbox
        self.id = info.command_id
        self.info = info

    def __repr__(self) -> str:
        return f"<Command {self.id} {self.info.phase}>"

    def output(self, cursor: int = 0) -> "Output[M]":
        """Stream the command's output. Closing the stream leaves the command running.

        The stream resumes after a broken connection if the server is back within 30 seconds.

        Args:
            cursor: The byte offset to start at.
        """
        params = {"cursor": cursor, "follow": True, "encoding": "base64"}
        return Output(
            self._http, self._sandbox, self._http.follow(f"{self._path}/logs", params), cursor, self
        )

    @sync_or_async
    async def wait(self) -> Result:
        """Wait for the command to end, and return its result.

        Raises:
            NotRunning: The sandbox stopped while the command ran.
        """
        kept = {"stdout": bytearray(), "stderr": bytearray()}
        output = self.output()
        try:
            while chunk := await output._next():
                kept[chunk.stream] += chunk.data[: _MAX_COLLECTED - len(kept[chunk.stream])]
        finally:
            await output._close()
        info, stdout, stderr = self.info, bytes(kept["stdout"]), bytes(kept["stderr"])
        if info.exit_code is None or info.exited_at is None:
            raise NotRunning("the sandbox stopped while the command ran, so it has no exit code.")
        truncated = len(stdout) + len(stderr) < info.output_bytes
        duration = round((info.exited_at - info.started_at).total_seconds() * 1000)
        ending = info.signal, info.timed_out, info.oom_killed
        return Result(info.exit_code, stdout, stderr, *ending, truncated, duration)

    @sync_or_async
    async def send(self, data: content.Content = b"", *, close: bool = False) -> None:
        """Write to the standard input of a command started with `open_stdin` or `terminal`.

        There is no size limit. A command blocks while its streamed output is unread, so send large input from
        another thread or task.

        Args:
            data: Text, bytes, a binary file, or an iterable of bytes.
            close: Close standard input afterwards.
        """
        path, body = f"{self._path}/stdin", content.to_body(data)
        await self._http.fetch("POST", path, params={"close": close}, content=body, min_read_timeout=None)

    @sync_or_async
    async def signal(self, signal: int | str) -> None:
        """Send a signal to the command's process group.

        Args:
            signal: A name such as `"SIGINT"`, or a Linux signal number.
        """
        await self._http.fetch(
            "POST", f"{self._path}/signal", json={"signal": getattr(signal, "name", signal)}
        )

    @sync_or_async
    async def resize(self, cols: int, rows: int) -> None:
        """Resize the command's terminal.

        Args:
            cols: The width, in columns.
            rows: The height, in rows.
        """
        await self._http.fetch("POST", f"{self._path}/resize", json={"cols": cols, "rows": rows})

    @sync_or_async
    async def kill(self) -> CommandInfo:
        """Kill the command and all processes it started, and wait until they are gone."""
        self.info = await self._http.call(CommandInfo, "DELETE", self._path)
        return self.info

    @sync_or_async
    async def reload(self) -> CommandInfo:
        """Fetch the command's state and update `info`."""
        self.info = await self._http.call(CommandInfo, "GET", self._path)
        return self.info


class Output(Stream[M, Chunk]):
    """A stream of a command's output, as `Chunk` objects.

    Attributes:
        cursor: The offset of the next byte. Pass it to `Command.output` to resume.
        skipped_bytes: How many bytes were missed because the sandbox no longer keeps them.
    """

    def __init__(
        self,
        wire: Transport[M],
        sandbox: str,
        messages: AsyncGenerator[sse.Message | None],
        cursor: int = 0,
        command: Command[M] | None = None,
    ) -> None:
        super().__init__(wire, self._chunks(sandbox, messages))
        self._command = command
        self.cursor = cursor  # where to go on from, with `Command.output`
        self.skipped_bytes = 0  # too old to have been kept

    @property
    def command(self) -> Command[M]:
        """The command. With `Sandbox.stream`, it is available once the stream is open."""
        if not self._command:
            raise RuntimeError("the command starts when its output is opened. Use `with`.")
        return self._command

    @property
    def exit_code(self) -> int | None:
        """The command's exit code, or None until the output has ended."""
        return self._command.info.exit_code if self._command else None

    async def _chunks(
        self, sandbox: str, messages: AsyncGenerator[sse.Message | None]
    ) -> AsyncGenerator[Chunk | None]:
        names: tuple[Literal["stdout", "stderr"], ...] = "stdout", "stderr"
        decoders = {name: codecs.getincrementaldecoder("utf-8")("replace") for name in names}
        started = ended = False
        async with aclosing(messages):
            async for message in messages:
                if not message:
                    continue
                self.cursor = int(message.id or self.cursor)
                if (event := message.event) in names:
                    data = base64.b64decode(json.loads(message.data)["data"])
                    yield Chunk(event, data, decoders[event].decode(data))
                elif event == "skipped":
                    self.skipped_bytes += json.loads(message.data)["bytes"]
                elif event in ("start", "exit"):
                    info = parse(CommandInfo, message.data)
                    self._command = self._command or Command(self._http, sandbox, info)
                    self._command.info, ended = info, event == "exit"
                    if not started:
                        started = True
                        yield None
        if not ended:
            raise ConnectionFailed("the output ended before the command did. Check any proxy in between.")
        for name, decoder in decoders.items():
            if rest := decoder.decode(b"", final=True):
                yield Chunk(name, b"", rest)


class Commands(Resource[M]):
    """A sandbox's background commands."""

    @sync_or_async
    async def start(self, program: Program, **options: Unpack[StartOptions]) -> Command[M]:
        """Start a command in the background. It outlives this client and server restarts.

        Args:
            program: A shell command line, or a program and its arguments as a list.
        """
        body = exec_body(program, options)
        info = await self._http.call(CommandInfo, "POST", f"{self._path}/commands", json=body)
        return Command(self._http, self._path, info)

    @sync_or_async
    async def get(self, id: str) -> Command[M]:
        """Get a handle to a command, from any process.

        Args:
            id: The command's id.
        """
        info = await self._http.call(CommandInfo, "GET", f"{self._path}/commands/{path_segment(id)}")
        return Command(self._http, self._path, info)

    @sync_or_async
    async def list(self) -> list[Command[M]]:
        """List running commands and finished background commands."""
        found = await self._http.call(list[CommandInfo], "GET", f"{self._path}/commands")
        return [Command(self._http, self._path, info) for info in found]
