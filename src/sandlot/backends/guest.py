"""The typed client for a sandbox's agent. It is the same on every backend."""

import asyncio
from collections.abc import AsyncGenerator, AsyncIterable, AsyncIterator, Callable, Iterator
from contextlib import AsyncExitStack, asynccontextmanager, contextmanager, suppress
from dataclasses import dataclass
from typing import Any, Protocol, TypeVar

from sandlot.agent import protocol
from sandlot.backends.agent_connection import Stream
from sandlot.backends.agent_replies import (
    expect_frame,
    invalid_reply_error,
    iter_payloads,
    parse_reply,
    receive_frame,
)
from sandlot.model import errors
from sandlot.model.guest import (
    Chunk,
    CommandRequest,
    CommandStatus,
    FileEntry,
    FileEvent,
    GuestPath,
    OutputStream,
)

T = TypeVar("T")

_TIMEOUT = 300  # seconds, for calls that do not wait for a command or a transfer
_STOP_CLOCK_TIMEOUT = 2  # seconds; after this, a pause continues without the agent's reply


@dataclass
class _EntriesReply:
    entries: list[FileEntry]


@dataclass
class _EventsReply:
    events: list[FileEvent]


@dataclass
class EmptyReply:
    pass


class Output:
    """An iterator over a command's output. When it ends, `status` matches the output it returned."""

    status: CommandStatus

    def __init__(self, stream: Stream) -> None:
        self._stream = stream

    async def wait_started(self) -> CommandStatus:
        """Return the command's initial status. Call this once, before iterating."""
        self.status = parse_reply(CommandStatus, await expect_frame(self._stream, protocol.NOTE))
        return self.status

    def __aiter__(self) -> AsyncIterator[Chunk]:
        return self

    async def __anext__(self) -> Chunk:
        kind, payload = await receive_frame(self._stream)
        if kind != protocol.DATA:
            self.status = parse_reply(CommandStatus, payload)
            raise StopAsyncIteration
        if len(payload) < protocol.OUTPUT_HEADER.size or not min(OutputStream) <= payload[
            protocol.OUTPUT_HEADER.size - 1
        ] <= max(OutputStream):
            raise invalid_reply_error()
        offset, source = protocol.OUTPUT_HEADER.unpack_from(payload)
        return Chunk(offset, OutputStream(source), payload[protocol.OUTPUT_HEADER.size :])


class Connection:
    """A TCP connection to a port in the sandbox. Each direction can be closed separately."""

    def __init__(self, stream: Stream, on_close: Callable[[], None]) -> None:
        self._stream = stream
        self._on_close = on_close
        self._closed = self._read_eof = self._wrote_eof = False

    async def wait_connected(self, first: bytes = b"") -> None:
        """Wait until connected. Call this once, first. `first` is sent early to save a round trip."""
        await self._stream.send(first)
        await expect_frame(self._stream, protocol.NOTE)

    @property
    def idle(self) -> bool:
        """Whether both directions are open and there is nothing to read."""
        return self._stream.idle and not (self._read_eof or self._wrote_eof)

    async def read(self) -> bytes:
        """Return the next bytes, or b"" at end of file."""
        if self._read_eof:
            return b""
        try:
            kind, payload = await receive_frame(self._stream)
        except errors.NotRunning:
            if self._closed:
                raise errors.Forbidden("the port's rules changed, and no longer allow this.") from None
            raise
        if kind == protocol.DATA and payload:
            return payload
        self._read_eof = True
        await self._wait_finished()
        return b""

    async def write(self, data: bytes) -> None:
        if not await self._stream.send(data):
            raise errors.SandboxFault(
                "the program in the sandbox closed the connection.", code="connection_reset"
            )

    async def write_eof(self) -> None:
        self._stream.send_end()
        self._wrote_eof = True
        await self._wait_finished()

    def close(self) -> None:
        if not self._closed:
            self._closed = True
            self._stream.cancel()
            self._on_close()

    async def _wait_finished(self) -> None:
        """Wait for the agent to deliver its buffered bytes, which closing now would discard."""
        if self._read_eof and self._wrote_eof:
            await expect_frame(self._stream, protocol.RESULT)


class CallTransport(Protocol):
    """A connection to an agent, or an object that connects on demand."""

    closed: asyncio.Event  # set when it is closed permanently

    def call(self, op: str, **request: Any) -> Stream: ...


class Guest:
    agent_port: int | None = None  # the TCP port that the agent listens on in the sandbox, if any

    def __init__(self, connection: CallTransport, superuser: str = "0") -> None:
        self._connection = connection
        self.superuser = superuser  # the user for the server's own calls: root, or the machine's only user

    @property
    def alive(self) -> bool:
        return not self._connection.closed.is_set()

    # Commands. A request's user and directory must be filled in.

    async def start(self, id: str, request: CommandRequest) -> CommandStatus:
        """Start a command that outlives its caller, with its output kept on the sandbox's disk."""
        return await self._request(
            CommandStatus, "start", id=id, background=True, follow=False, linger=None, **_as_dict(request)
        )

    @contextmanager
    def run(
        self, id: str, request: CommandRequest, linger: float = 0, *, collected: bool = False
    ) -> Iterator[Output]:
        """Start a command that is killed once it has had no reader for `linger` seconds.

        With `collected`, the agent delays output by a few milliseconds to send it in fewer chunks.
        """
        with self._connection.call(
            "start",
            id=id,
            background=False,
            follow=True,
            linger=linger,
            collected=collected,
            **_as_dict(request),
        ) as stream:
            yield Output(stream)

    @contextmanager
    def output(self, id: str, offset: int, follow: bool) -> Iterator[Output]:
        """Stream a command's output. The command blocks if it gets too far ahead of this reader."""
        with self._connection.call("output", id=id, offset=offset, follow=follow) as stream:
            yield Output(stream)

    async def commands(self, **match: object) -> AsyncGenerator[CommandStatus]:
        """List the commands whose status fields have the given values."""
        with self._connection.call("commands", match=match) as stream:
            async for payload in iter_payloads(stream):
                yield parse_reply(CommandStatus, payload)

    async def status(self, id: str) -> CommandStatus:
        return await self._request(CommandStatus, "status", id=id)

    async def send_input(self, id: str, source: AsyncIterable[bytes], close: bool) -> None:
        await self._upload(EmptyReply, source, "input", id=id, close=close)

    async def resize(self, id: str, size: tuple[int, int]) -> None:
        await self._request(EmptyReply, "resize", id=id, size=size)

    async def signal(self, id: str, number: int) -> None:
        """Signal the command's process group."""
        await self._request(EmptyReply, "signal", id=id, signal=number)

    async def kill(self, id: str) -> CommandStatus:
        """Kill the command and its descendants, and wait until they have exited."""
        return await self._request(CommandStatus, "kill", id=id)

    # Files

    async def stat(self, path: GuestPath) -> FileEntry:
        return await self._request(FileEntry, "stat", **_as_dict(path))

    async def read(self, path: GuestPath, span: tuple[int, int] | None = None) -> AsyncGenerator[bytes]:
        with self._connection.call("read", span=span, **_as_dict(path)) as stream:
            async for payload in iter_payloads(stream):
                yield payload

    async def write(
        self,
        path: GuestPath,
        source: AsyncIterable[bytes],
        mode: int | None = None,
        attributes: dict[str, str] | None = None,
    ) -> FileEntry:
        return await self._upload(
            FileEntry, source, "write", mode=mode, attributes=attributes or {}, **_as_dict(path)
        )

    async def entries(self, path: GuestPath, depth: int) -> AsyncGenerator[list[FileEntry]]:
        with self._connection.call("list", depth=depth, **_as_dict(path)) as stream:
            async for payload in iter_payloads(stream):
                yield parse_reply(_EntriesReply, payload).entries

    async def make_directory(self, path: GuestPath, parents: bool) -> FileEntry:
        return await self._request(FileEntry, "mkdir", parents=parents, **_as_dict(path))

    async def ensure_directory(self, path: GuestPath) -> None:
        """Create the directory if it is missing. The user owns it, whoever owns its parent."""
        await self._request(EmptyReply, "provide", **_as_dict(path))

    async def claim_volume(self, path: GuestPath) -> None:
        """Make the user the owner of the volume mounted at this path, unless another user owns it."""
        await self._request(EmptyReply, "claim_volume", **_as_dict(path))

    async def move(self, path: GuestPath, destination: str, overwrite: bool) -> FileEntry:
        return await self._request(
            FileEntry, "move", destination=destination, overwrite=overwrite, **_as_dict(path)
        )

    async def remove(self, path: GuestPath, recursive: bool) -> None:
        await self._request(EmptyReply, "remove", recursive=recursive, **_as_dict(path))

    async def watch(
        self, path: GuestPath, recursive: bool, entries: bool = False
    ) -> AsyncGenerator[list[FileEvent]]:
        """Yield batches of file events. The first is empty and signals that the watch is active."""
        with self._connection.call("watch", recursive=recursive, entries=entries, **_as_dict(path)) as stream:
            async for payload in iter_payloads(stream):
                yield parse_reply(_EventsReply, payload).events

    async def add_watcher(self, id: str, path: GuestPath, recursive: bool, entries: bool) -> None:
        await self._request(
            EmptyReply, "add_watcher", id=id, recursive=recursive, entries=entries, **_as_dict(path)
        )

    async def poll_watcher(self, id: str, limit: int) -> AsyncGenerator[list[FileEvent]]:
        with self._connection.call("poll_watcher", id=id, limit=limit) as stream:
            async for payload in iter_payloads(stream):
                yield parse_reply(_EventsReply, payload).events

    async def remove_watcher(self, id: str) -> None:
        await self._request(EmptyReply, "remove_watcher", id=id)

    async def export_tar(self, path: GuestPath, members: list[str]) -> AsyncGenerator[bytes]:
        with self._connection.call("export", members=members, **_as_dict(path)) as stream:
            async for payload in iter_payloads(stream):
                yield payload

    async def import_tar(self, path: GuestPath, source: AsyncIterable[bytes]) -> None:
        await self._upload(EmptyReply, source, "import", **_as_dict(path))

    # The sandbox as a whole

    def dial(self, port: int, on_close: Callable[[], None]) -> Connection:
        """Connect to a port on the sandbox's 127.0.0.1, or else ::1. The caller closes the connection."""
        return Connection(self._connection.call("dial", port=port), on_close)

    async def shut_down(self, grace: float) -> None:
        """Ask the agent to end every process and exit. Wait until it does, or the grace period ends."""
        try:
            with self._connection.call("shutdown", grace=grace):
                await asyncio.wait_for(self._connection.closed.wait(), grace + 1)
        except (TimeoutError, errors.SandlotError):
            pass

    @asynccontextmanager
    async def timeouts_paused(self) -> AsyncIterator[None]:
        """Pause command timeouts. Freeze the sandbox inside this block; they resume when it thaws."""
        async with AsyncExitStack() as stack:
            with suppress(TimeoutError, errors.SandlotError):  # older agents lack this call
                async with asyncio.timeout(_STOP_CLOCK_TIMEOUT):
                    await stack.enter_async_context(self.open_request("stop_clock", EmptyReply))
            yield

    async def request(self, op: str, reply_type: type[T] = EmptyReply, **request: Any) -> T:  # type: ignore[assignment]
        """Make a backend-specific call."""
        return await self._request(reply_type, op, **request)

    @asynccontextmanager
    async def open_request(self, op: str, reply_type: type[T], **request: Any) -> AsyncIterator[T]:
        """Like `request`, for a call that replies with a NOTE and stays open until the block ends."""
        with self._connection.call(op, **request) as stream:
            async with asyncio.timeout(_TIMEOUT):
                payload = await expect_frame(stream, protocol.NOTE)
            yield parse_reply(reply_type, payload)

    async def _request(self, reply_type: type[T], op: str, **request: Any) -> T:
        with self._connection.call(op, **request) as stream:
            try:
                async with asyncio.timeout(_TIMEOUT):
                    return parse_reply(reply_type, await expect_frame(stream, protocol.RESULT))
            except TimeoutError:
                raise errors.SandboxFault(f"the sandbox did not reply in {_TIMEOUT} s.") from None

    async def _upload(self, reply_type: type[T], source: AsyncIterable[bytes], op: str, **request: Any) -> T:
        with self._connection.call(op, **request) as stream:
            await stream.send_all(source)
            return parse_reply(reply_type, await expect_frame(stream, protocol.RESULT))


def _as_dict(value: CommandRequest | GuestPath) -> dict[str, Any]:
    return {name: getattr(value, name) for name in value.__dataclass_fields__}
