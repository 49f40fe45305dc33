"""Commands: waited for, streamed, or left to run."""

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

Program = (
    str | bytes | os.PathLike[str] | Iterable[Argument]
)  # a shell line, a program, or one with arguments

_MAX_COLLECTED = 16 << 20  # of stdout, and of stderr, as the server has it


class RunOptions(TypedDict, total=False):
    env: Environment | None
    credentials: Sequence[str] | None  # by name or id
    cwd: RemotePath | None
    user: str | None
    stdin: str | bytes | IO[bytes] | Iterable[bytes] | None
    timeout: Duration | None  # seconds after which it is killed, with all that it started


class StartOptions(RunOptions, total=False):
    open_stdin: bool  # keep its input open, for `Command.send`
    terminal: tuple[int, int] | None  # columns and rows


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
    signal: int | None
    timed_out: bool
    oom_killed: bool


class CommandInfo(Ending):
    command_id: str
    pid: int
    argv: list[str]
    command: str | None
    terminal: bool
    phase: str  # running, exited, killed, or lost when the sandbox stopped under it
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
    exit_code: int  # 128 + n after signal n
    stdout_bytes: bytes
    stderr_bytes: bytes
    signal: int | None
    timed_out: bool
    oom_killed: bool
    truncated: bool  # some output is missing: only 16 MiB of each stream are collected
    duration_ms: int

    @property
    def stdout(self) -> str:
        return self.stdout_bytes.decode(errors="replace")

    @property
    def stderr(self) -> str:
        return self.stderr_bytes.decode(errors="replace")

    def check(self) -> "Result":
        """Raises CommandFailed unless the exit code is 0."""
        if self.exit_code == 0:
            return self
        how = "timed out" if self.timed_out else "ran out of memory" if self.oom_killed else "failed"
        said = self.stderr.strip()[-500:]
        error = CommandFailed(
            f"the command {how}, with exit code {self.exit_code}" + f": {said!r}" * bool(said)
        )
        error.result = self
        raise error


@dataclass(frozen=True, slots=True)
class Chunk:
    """A piece of output. A character that is split between two is in the `text` of the second."""

    stream: Literal["stdout", "stderr"]
    data: bytes
    text: str = field(repr=False)


class Command(Resource[M]):
    """A command in a sandbox. `info` is as it was last seen."""

    def __init__(self, wire: Transport[M], sandbox: str, info: CommandInfo) -> None:
        super().__init__(wire, f"{sandbox}/commands/{path_segment(info.command_id)}")
        self._sandbox = sandbox
        self.id = info.command_id
        self.info = info

    def __repr__(self) -> str:
        return f"<Command {self.id} {self.info.phase}>"

    def output(self, cursor: int = 0) -> "Output[M]":
        """From the byte offset `cursor` on, across broken connections. Closing leaves it running."""
        params = {"cursor": cursor, "follow": True, "encoding": "base64"}
        return Output(
            self._http, self._sandbox, self._http.follow(f"{self._path}/logs", params), cursor, self
        )

    @sync_or_async
    async def wait(self) -> Result:
        """Until it ends."""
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
        """Input of any size, to one with `open_stdin` or a terminal. `close` then ends its input."""
        path, body = f"{self._path}/stdin", content.to_body(data)
        await self._http.fetch("POST", path, params={"close": close}, content=body, min_read_timeout=None)

    @sync_or_async
    async def signal(self, signal: int | str) -> None:
        """To its process group: a name such as "SIGINT", or Linux's number."""
        await self._http.fetch(
            "POST", f"{self._path}/signal", json={"signal": getattr(signal, "name", signal)}
        )

    @sync_or_async
    async def resize(self, cols: int, rows: int) -> None:
        await self._http.fetch("POST", f"{self._path}/resize", json={"cols": cols, "rows": rows})

    @sync_or_async
    async def kill(self) -> CommandInfo:
        """It and all that it started. Returns when they are gone."""
        self.info = await self._http.call(CommandInfo, "DELETE", self._path)
        return self.info

    @sync_or_async
    async def reload(self) -> CommandInfo:
        self.info = await self._http.call(CommandInfo, "GET", self._path)
        return self.info


class Output(Stream[M, Chunk]):
    """A command's output as it is written."""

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
        if not self._command:
            raise RuntimeError("the command starts when its output is opened. Use `with`.")
        return self._command

    @property
    def exit_code(self) -> int | None:
        """None until the output has ended."""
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
            raise ConnectionFailed("the output ended before the command did. Check any proxy on the way.")
        for name, decoder in decoders.items():
            if rest := decoder.decode(b"", final=True):
                yield Chunk(name, b"", rest)


class Commands(Resource[M]):
    @sync_or_async
    async def start(self, program: Program, **options: Unpack[StartOptions]) -> Command[M]:
        """In the background. It outlives this client, and a restart of the server."""
        body = exec_body(program, options)
        info = await self._http.call(CommandInfo, "POST", f"{self._path}/commands", json=body)
        return Command(self._http, self._path, info)

    @sync_or_async
    async def get(self, id: str) -> Command[M]:
        info = await self._http.call(CommandInfo, "GET", f"{self._path}/commands/{path_segment(id)}")
        return Command(self._http, self._path, info)

    @sync_or_async
    async def list(self) -> list[Command[M]]:
        found = await self._http.call(list[CommandInfo], "GET", f"{self._path}/commands")
        return [Command(self._http, self._path, info) for info in found]
