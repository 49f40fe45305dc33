"""The calls into a running sandbox, typed. They are the same on every backend."""

import asyncio
from collections.abc import AsyncGenerator, AsyncIterable, AsyncIterator, Callable, Iterator
from contextlib import AsyncExitStack, asynccontextmanager, contextmanager, suppress
from dataclasses import dataclass
from functools import cache
from typing import Any, Protocol, TypeVar

from pydantic import TypeAdapter, ValidationError

from sandlot.agent import wire
from sandlot.backends.link import Stream
from sandlot.model import errors
from sandlot.model.guest import (
    Chunk,
    CommandRequest,
    CommandStatus,
    FileEntry,
    FileEvent,
    Place,
    Source,
    Text,
)

T = TypeVar("T")

_PATIENCE = 300  # seconds for an answer that waits on no command and no transfer
_STOP_CLOCK_TIMEOUT = 2  # seconds. A pause goes on without the agent's answer.

# The agent's code: the error's kind, its code, and what to add to the message.
_REFUSALS: dict[str, tuple[type[errors.SandlotError], str, str]] = {
    "ENOENT": (errors.NotFound, "file_not_found", ""),
    "EACCES": (errors.Forbidden, "permission_denied", "To act as root, set user to root."),
    "EPERM": (errors.Forbidden, "permission_denied", "To act as root, set user to root."),
    "EROFS": (errors.Forbidden, "permission_denied", ""),
    "EEXIST": (errors.Conflict, "path_exists", ""),
    "ENOTEMPTY": (errors.Conflict, "directory_not_empty", ""),
    "EBUSY": (errors.Conflict, "path_busy", ""),
    "ETXTBSY": (errors.Conflict, "path_busy", ""),
    "ENOTDIR": (errors.Invalid, "not_a_directory", ""),
    "EISDIR": (errors.Invalid, "not_a_file", ""),
    "ENXIO": (errors.Invalid, "not_a_file", "Only regular files can be read or written."),
    **dict.fromkeys(
        ("ENOSPC", "EFBIG"),  # the second where a full disk is kept by watching
        (errors.DiskFull, "disk_full", "Remove files, or use a sandbox with a larger disk_gb."),
    ),
    "EAGAIN": (errors.Conflict, "process_limit", "The sandbox is at max_processes: kill a command."),
    "ENOMEM": (errors.Conflict, "out_of_memory", "The sandbox is at memory_mb: kill a command."),
    "EMFILE": (errors.Conflict, "too_many_open", "End some of the sandbox's commands or transfers."),
    "not_a_file": (errors.Invalid, "not_a_file", ""),
    "bad_archive": (errors.Invalid, "bad_archive", ""),
    "bad_cwd": (errors.Invalid, "bad_cwd", "Set cwd to a directory that the user can enter."),
    "bad_offset": (errors.Invalid, "bad_cursor", "Set cursor no higher."),
    "unknown_user": (errors.Invalid, "unknown_user", "Set user to one that exists, or to a number."),
    "only_user": (errors.Unsupported, "unsupported", "Leave user out."),
    "no_shell": (errors.Invalid, "program_not_found", "Give argv in place of command."),
    "program_not_found": (errors.Invalid, "program_not_found", "Check argv[0], or install it."),
    "not_executable": (errors.Invalid, "not_executable", "Check argv[0]; a script needs a #! line."),
    "command_not_found": (errors.NotFound, "command_not_found", ""),
    "watcher_not_found": (errors.NotFound, "watcher_not_found", ""),
    "port_closed": (errors.SandboxFault, "port_closed", "Start a server on it, or check the number."),
    "port_busy": (errors.SandboxFault, "port_busy", ""),
    "ECONNRESET": (errors.SandboxFault, "connection_reset", "The program in the sandbox hung up."),
    "unknown_op": (errors.Unsupported, "old_agent", "Stop and start the sandbox to give it the newest."),
    **dict.fromkeys(("EINVAL", "ELOOP", "ENAMETOOLONG", "EXDEV"), (errors.Invalid, "bad_path", "")),
    **{
        code: (errors.Conflict, code, "")
        for code in ("command_exists", "command_ended", "stdin_closed", "no_terminal", "too_many_watches")
    },
}


@dataclass
class _Refusal:
    code: Text
    message: str


@dataclass
class _Entries:
    entries: list[FileEntry]


@dataclass
class _Events:
    events: list[FileEvent]


@dataclass
class Nothing:
    pass


class Output:
    """A command's output, chunk by chunk. When the iteration ends, `status` holds for all that it gave."""

    status: CommandStatus

    def __init__(self, stream: Stream) -> None:
        self._stream = stream

    async def started(self) -> CommandStatus:
        """The status before any output. Call it once, first."""
        self.status = _parse(CommandStatus, await expect(self._stream, wire.NOTE))
        return self.status

    def __aiter__(self) -> AsyncIterator[Chunk]:
        return self

    async def __anext__(self) -> Chunk:
        kind, payload = await _receive(self._stream)
        if kind != wire.DATA:
            self.status = _parse(CommandStatus, payload)
            raise StopAsyncIteration
        if len(payload) < wire.OUTPUT.size or not min(Source) <= payload[wire.OUTPUT.size - 1] <= max(Source):
            raise _nonsense()
        offset, source = wire.OUTPUT.unpack_from(payload)
        return Chunk(offset, Source(source), payload[wire.OUTPUT.size :])


class Connection:
    """TCP to a port of the sandbox. Each direction ends by itself."""

    def __init__(self, stream: Stream, on_close: Callable[[], None]) -> None:
        self._stream = stream
        self._on_close = on_close
        self._closed = self._read_all = self._wrote_all = False

    async def opened(self, first: bytes = b"") -> None:
        """Call it once, before all else. `first` is sent without waiting, which saves a round trip."""
        await self._stream.send(first)
        await expect(self._stream, wire.NOTE)

    @property
    def idle(self) -> bool:
        """Open both ways, with nothing to read."""
        return self._stream.quiet and not (self._read_all or self._wrote_all)

    async def read(self) -> bytes:
        """Nothing once the program has sent all."""
        if self._read_all:
            return b""
        try:
            kind, payload = await _receive(self._stream)
        except errors.NotRunning:
            if self._closed:
                raise errors.Forbidden("the port's rules changed, and no longer allow this.") from None
            raise
        if kind == wire.DATA and payload:
            return payload
        self._read_all = True
        await self._settle()
        return b""

    async def write(self, data: bytes) -> None:
        if not await self._stream.send(data):
            raise errors.SandboxFault("the program in the sandbox hung up.", code="connection_reset")

    async def write_eof(self) -> None:
        self._stream.send_end()
        self._wrote_all = True
        await self._settle()

    def close(self) -> None:
        if not self._closed:
            self._closed = True
            self._stream.cancel()
            self._on_close()

    async def _settle(self) -> None:
        """The agent may still hold bytes for the program, which a close would throw away."""
        if self._read_all and self._wrote_all:
            await expect(self._stream, wire.RESULT)


class Carrier(Protocol):
    """A link to an agent, or something that makes one when a call needs it."""

    closed: asyncio.Event  # for good

    def call(self, op: str, **request: Any) -> Stream: ...


class Guest:
    own_port: int | None = None  # on which the agent itself listens inside, if it does

    def __init__(self, link: Carrier, superuser: str = "0") -> None:
        self._link = link
        self.superuser = superuser  # who the server acts as for itself: root, or else the machine's only user

    @property
    def alive(self) -> bool:
        return not self._link.closed.is_set()

    # Commands. A request's user and directory must be filled in.

    async def start(self, id: str, request: CommandRequest) -> CommandStatus:
        """Start a command that outlives its caller, with its output kept on the sandbox's disk."""
        return await self._ask(
            CommandStatus, "start", id=id, background=True, follow=False, linger=None, **_fields(request)
        )

    @contextmanager
    def run(
        self, id: str, request: CommandRequest, linger: float = 0, *, collected: bool = False
    ) -> Iterator[Output]:
        """Start a command that is killed once it has had no reader for `linger` seconds.

        Output that is only `collected` may come a few milliseconds late, and so in fewer pieces.
        """
        with self._link.call(
            "start",
            id=id,
            background=False,
            follow=True,
            linger=linger,
            collected=collected,
            **_fields(request),
        ) as stream:
            yield Output(stream)

    @contextmanager
    def output(self, id: str, offset: int, follow: bool) -> Iterator[Output]:
        """While this is open, a command that gets too far ahead of it is held back."""
        with self._link.call("output", id=id, offset=offset, follow=follow) as stream:
            yield Output(stream)

    async def commands(self, **match: object) -> AsyncGenerator[CommandStatus]:
        """Those whose status has these values."""
        with self._link.call("commands", match=match) as stream:
            async for payload in frames(stream):
                yield _parse(CommandStatus, payload)

    async def status(self, id: str) -> CommandStatus:
        return await self._ask(CommandStatus, "status", id=id)

    async def send_input(self, id: str, source: AsyncIterable[bytes], close: bool) -> None:
        await self._upload(Nothing, source, "input", id=id, close=close)

    async def resize(self, id: str, size: tuple[int, int]) -> None:
        await self._ask(Nothing, "resize", id=id, size=size)

    async def signal(self, id: str, number: int) -> None:
        """Signal the command's process group."""
        await self._ask(Nothing, "signal", id=id, signal=number)

    async def kill(self, id: str) -> CommandStatus:
        """Kill the command and all that it started. Returns when they are gone."""
        return await self._ask(CommandStatus, "kill", id=id)

    # Files

    async def stat(self, place: Place) -> FileEntry:
        return await self._ask(FileEntry, "stat", **_fields(place))

    async def read(self, place: Place, span: tuple[int, int] | None = None) -> AsyncGenerator[bytes]:
        with self._link.call("read", span=span, **_fields(place)) as stream:
            async for payload in frames(stream):
                yield payload

    async def write(
        self,
        place: Place,
        source: AsyncIterable[bytes],
        mode: int | None = None,
        attributes: dict[str, str] | None = None,
    ) -> FileEntry:
        return await self._upload(
            FileEntry, source, "write", mode=mode, attributes=attributes or {}, **_fields(place)
        )

    async def entries(self, place: Place, depth: int) -> AsyncGenerator[list[FileEntry]]:
        with self._link.call("list", depth=depth, **_fields(place)) as stream:
            async for payload in frames(stream):
                yield _parse(_Entries, payload).entries

    async def make_directory(self, place: Place, parents: bool) -> FileEntry:
        return await self._ask(FileEntry, "mkdir", parents=parents, **_fields(place))

    async def provide_directory(self, place: Place) -> None:
        """Make sure that it exists. A new one belongs to the user, whoever owns its parent."""
        await self._ask(Nothing, "provide", **_fields(place))

    async def claim_volume(self, place: Place) -> None:
        """Give the volume that is mounted there to the user, if no other user has it."""
        await self._ask(Nothing, "claim_volume", **_fields(place))

    async def move(self, place: Place, destination: str, overwrite: bool) -> FileEntry:
        return await self._ask(
            FileEntry, "move", destination=destination, overwrite=overwrite, **_fields(place)
        )

    async def remove(self, place: Place, recursive: bool) -> None:
        await self._ask(Nothing, "remove", recursive=recursive, **_fields(place))

    async def watch(
        self, place: Place, recursive: bool, entries: bool = False
    ) -> AsyncGenerator[list[FileEvent]]:
        """The first batch is empty, and says that the watch holds."""
        with self._link.call("watch", recursive=recursive, entries=entries, **_fields(place)) as stream:
            async for payload in frames(stream):
                yield _parse(_Events, payload).events

    async def add_watcher(self, id: str, place: Place, recursive: bool, entries: bool) -> None:
        await self._ask(Nothing, "add_watcher", id=id, recursive=recursive, entries=entries, **_fields(place))

    async def poll_watcher(self, id: str, limit: int) -> AsyncGenerator[list[FileEvent]]:
        with self._link.call("poll_watcher", id=id, limit=limit) as stream:
            async for payload in frames(stream):
                yield _parse(_Events, payload).events

    async def remove_watcher(self, id: str) -> None:
        await self._ask(Nothing, "remove_watcher", id=id)

    async def export_tar(self, place: Place, members: list[str]) -> AsyncGenerator[bytes]:
        with self._link.call("export", members=members, **_fields(place)) as stream:
            async for payload in frames(stream):
                yield payload

    async def import_tar(self, place: Place, source: AsyncIterable[bytes]) -> None:
        await self._upload(Nothing, source, "import", **_fields(place))

    # The sandbox as a whole

    def dial(self, port: int, on_close: Callable[[], None]) -> Connection:
        """To 127.0.0.1 inside, or else to ::1. The caller closes it."""
        return Connection(self._link.call("dial", port=port), on_close)

    async def shut_down(self, grace: float) -> None:
        """Ask the agent to end every process and then itself. Returns when it has, or is overdue."""
        try:
            with self._link.call("shutdown", grace=grace):
                await asyncio.wait_for(self._link.closed.wait(), grace + 1)
        except (TimeoutError, errors.SandlotError):
            pass

    @asynccontextmanager
    async def clock_stopped(self) -> AsyncIterator[None]:
        """Freeze the sandbox in this block, and its commands' timeouts do not count until it thaws."""
        async with AsyncExitStack() as stack:
            with suppress(TimeoutError, errors.SandlotError):  # an agent of an earlier release cannot
                async with asyncio.timeout(_STOP_CLOCK_TIMEOUT):
                    await stack.enter_async_context(self.holding("stop_clock", Nothing))
            yield

    async def ask(self, op: str, answer: type[T] = Nothing, **request: Any) -> T:  # type: ignore[assignment]
        """A call that only one backend's agents answer."""
        return await self._ask(answer, op, **request)

    @asynccontextmanager
    async def holding(self, op: str, answer: type[T], **request: Any) -> AsyncIterator[T]:
        """As `ask`, of a call that answers with a note and lasts until the block ends."""
        with self._link.call(op, **request) as stream:
            async with asyncio.timeout(_PATIENCE):
                payload = await expect(stream, wire.NOTE)
            yield _parse(answer, payload)

    async def _ask(self, answer: type[T], op: str, **request: Any) -> T:
        with self._link.call(op, **request) as stream:
            try:
                async with asyncio.timeout(_PATIENCE):
                    return _parse(answer, await expect(stream, wire.RESULT))
            except TimeoutError:
                raise errors.SandboxFault(f"the sandbox gave no answer in {_PATIENCE} s") from None

    async def _upload(self, answer: type[T], source: AsyncIterable[bytes], op: str, **request: Any) -> T:
        with self._link.call(op, **request) as stream:
            await stream.send_all(source)
            return _parse(answer, await expect(stream, wire.RESULT))


def _fields(value: CommandRequest | Place) -> dict[str, Any]:
    return {name: getattr(value, name) for name in value.__dataclass_fields__}


async def _receive(stream: Stream) -> tuple[int, bytes]:
    kind, payload = await stream.receive()
    if kind != wire.ERROR:
        return kind, payload
    refusal = _parse(_Refusal, payload)
    error, code, advice = _REFUSALS.get(refusal.code, (errors.SandboxFault, "sandbox_fault", ""))
    raise error(f"{refusal.message[:1000]}.".lstrip(), code=code, hint=advice)


async def expect(stream: Stream, expected: int) -> bytes:
    kind, payload = await _receive(stream)
    if kind != expected:
        raise _nonsense()
    return payload


async def frames(stream: Stream) -> AsyncIterator[bytes]:
    while (frame := await _receive(stream))[0] != wire.RESULT:
        yield frame[1]


@cache
def _adapter(shape: Any) -> TypeAdapter[Any]:
    return TypeAdapter(shape)


def _parse(shape: type[T], payload: bytes) -> T:
    try:
        return _adapter(shape).validate_json(payload)  # type: ignore[no-any-return,arg-type]
    except ValidationError:
        raise _nonsense() from None


def _nonsense() -> errors.SandboxFault:
    return errors.SandboxFault("the sandbox's agent gave an answer that makes no sense. Stop and start it.")
