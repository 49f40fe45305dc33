"""A command's status and output, as this API shows them."""

import base64
from collections.abc import AsyncGenerator, Sequence
from typing import Literal, Self

from pydantic import BaseModel, Field

from sandlot.api.common import text
from sandlot.api.common.streams import sse
from sandlot.api.native.formats import Timestamp
from sandlot.core.exec.service import FollowedOutput
from sandlot.model.guest import Chunk, CommandStatus, OutputStream, Phase

Encoding = Literal["utf-8", "base64"]


def encode(data: bytes, encoding: Encoding) -> str:
    return base64.b64encode(data).decode() if encoding == "base64" else data.decode(errors="replace")


class CommandView(BaseModel):
    command_id: str
    pid: int
    argv: list[str]
    command: str | None
    terminal: bool
    phase: Phase
    exit_code: int | None = Field(
        description="128 + n if killed by signal n. Null while running, or if the command was lost."
    )
    signal: int | None
    timed_out: bool
    oom_killed: bool
    output_bytes: int
    started_at: Timestamp
    exited_at: Timestamp | None

    @classmethod
    def from_record(cls, status: CommandStatus) -> Self:
        same = {name: getattr(status, name) for name in cls.model_fields if name != "command_id"}
        return cls(command_id=status.id, **same)


class Logs(BaseModel):
    bytes: str = Field(description="stdout and stderr, merged.")
    next_cursor: int
    skipped_bytes: int = Field(description="Bytes after the cursor that were already discarded.")
    phase: Phase
    exit_code: int | None

    @classmethod
    def from_chunks(
        cls, chunks: Sequence[Chunk], status: CommandStatus, cursor: int, encoding: Encoding
    ) -> Self:
        ended = status.phase is not Phase.RUNNING
        return cls.page(chunks, cursor, encoding, ended, phase=status.phase, exit_code=status.exit_code)

    @classmethod
    def page(
        cls, chunks: Sequence[Chunk], cursor: int, encoding: Encoding, ended: bool, **status: object
    ) -> Self:
        end = chunks[-1].end if chunks else cursor
        skipped = end - cursor - sum(len(chunk.data) for chunk in chunks)
        if encoding == "base64":
            data = encode(b"".join(chunk.data for chunk in chunks), encoding)
        else:
            data, end = text.decode_page(chunks, cursor, ended)
        return cls(bytes=data, next_cursor=end, skipped_bytes=skipped, **status)


class SseEncoder:
    """Encodes output as server-sent events. Each event's id is the cursor to resume from."""

    def __init__(self, cursor: int, encoding: Encoding) -> None:
        self.cursor = cursor
        self._encoding = encoding
        self._decoder = text.OutputDecoder()

    def events(self, chunk: Chunk) -> bytes:
        gap, self.cursor = chunk.offset - self.cursor, chunk.end
        exact = self._encoding == "base64"
        data, id = (encode(chunk.data, "base64"), chunk.end) if exact else self._decoder.decode(chunk)
        skipped = sse("skipped", {"bytes": gap}) if gap > 0 else b""
        return skipped + (sse(_event_name(chunk.source), {"data": data}, id) if data else b"")

    def exit(self, status: BaseModel) -> bytes:
        rest = (sse(_event_name(source), {"data": data}) for source, data in self._decoder.finish())
        return b"".join(rest) + sse("exit", status, self.cursor)


async def events(output: FollowedOutput, cursor: int, encoding: Encoding) -> AsyncGenerator[bytes]:
    """Yield a `start` event, then `stdout` and `stderr` events, then `exit`."""
    encoder = SseEncoder(cursor, encoding)
    yield sse("start", CommandView.from_record(output.status))
    async for chunk in output:
        yield encoder.events(chunk)
    yield encoder.exit(CommandView.from_record(output.status))


def _event_name(source: OutputStream) -> str:
    return "stderr" if source is OutputStream.STDERR else "stdout"
