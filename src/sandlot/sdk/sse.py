"""A parser for server-sent events."""

from collections.abc import Iterator
from typing import NamedTuple


class Message(NamedTuple):
    event: str
    data: bytes
    id: str | None


class Parser:
    def __init__(self) -> None:
        self._partial = b""
        self._fields: dict[bytes, bytes] = {}

    def feed(self, data: bytes) -> Iterator[Message]:
        *lines, self._partial = (self._partial + data).split(b"\n")
        for line in lines:
            if line := line.removesuffix(b"\r"):
                name, _, value = line.partition(b":")
                self._fields[name] = value.removeprefix(b" ")  # the server's data is one line of JSON
                continue
            fields, self._fields = self._fields, {}
            if b"data" in fields:
                id = fields.get(b"id", b"").decode() or None
                yield Message(fields.get(b"event", b"").decode(), fields[b"data"], id)
