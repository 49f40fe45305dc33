"""Converts file content and command input to request bodies."""

from collections.abc import AsyncIterable, Callable, Iterable, Iterator, Mapping
from typing import IO

from sandlot.sdk.http import Body

Source = bytes | IO[bytes] | Iterable[bytes | str] | AsyncIterable[bytes]
"""Binary data: bytes, a binary file or an iterable. An async iterable needs the async client."""
Content = str | Source
"""Text, which is sent as UTF-8, or binary data."""
OnBytesTransferred = Callable[[int], object] | None
"""A callback that receives the total number of bytes transferred so far."""

CHUNK_SIZE = 256 << 10


def to_body(content: Content) -> Body:
    if isinstance(content, str):
        return content.encode()
    if isinstance(content, bytes | bytearray | memoryview):
        return bytes(content)
    if hasattr(content, "read"):
        return read_chunks(content)  # type: ignore[arg-type]
    if isinstance(content, AsyncIterable):
        return content
    if isinstance(content, Mapping) or not isinstance(content, Iterable):
        advice = "For a local file, open it or use `files.upload`."
        raise TypeError(f"give text, bytes or a binary file, not a {type(content).__name__}. {advice}")
    return (piece.encode() if isinstance(piece, str) else piece for piece in content)


def read_all(content: Content) -> bytes:
    data = to_body(content)
    if isinstance(data, AsyncIterable):
        raise TypeError("send an async iterable with `open_stdin` and `Command.send`")
    return data if isinstance(data, bytes) else b"".join(data)


def with_progress(source: Iterable[bytes], on_progress: OnBytesTransferred) -> Iterator[bytes]:
    size = 0
    for data in source:
        yield data
        size += len(data)
        if on_progress:
            on_progress(size)


def read_chunks(file: IO[bytes]) -> Iterator[bytes]:
    """Read fixed-size chunks from the current position. Iterating by lines could load the whole file."""
    while data := file.read(CHUNK_SIZE):
        if isinstance(data, str):
            raise TypeError('open the file in binary mode: open(path, "rb")')
        yield data
