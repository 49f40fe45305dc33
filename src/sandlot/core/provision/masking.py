"""Quoting the end of a command's output, with its secrets masked."""

import re
from collections.abc import Iterable

from sandlot.model.guest import Chunk, Source

MASK = "***"

_QUOTED = 1000  # bytes of stdout, and of stderr
_UNPRINTABLE = re.compile(r"\x1b\[[0-9;?]*[A-Za-z]|[\x00-\x08\x0b-\x1f\x7f-\x9f]")


class LastOutput:
    def __init__(self, secrets: Iterable[str]) -> None:
        self._secrets = [secret.encode() for secret in secrets if secret]
        # More is kept than is quoted, to know a secret that begins before the quote does.
        self._kept = _QUOTED + max(map(len, self._secrets), default=0)
        self._tails = {Source.STDOUT: b"", Source.STDERR: b""}

    def add(self, chunk: Chunk) -> None:
        source = Source.STDERR if chunk.source is Source.STDERR else Source.STDOUT
        self._tails[source] = (self._tails[source] + chunk.data)[-self._kept :]

    def __str__(self) -> str:
        """The end of stdout, and then that of stderr."""
        return "\n".join(filter(None, map(self._quote, self._tails.values())))

    def _quote(self, tail: bytes) -> str:
        start = max(len(tail) - _QUOTED, 0)
        hidden = bytearray(len(tail))
        for secret in self._secrets:
            at = tail.find(secret, max(start - len(secret) + 1, 0))
            while at >= 0:
                hidden[at : at + len(secret)] = b"\1" * len(secret)
                at = tail.find(secret, at + 1)
        pieces = (
            MASK.encode() if run[0][0] else tail[start + run.start() : start + run.end()]
            for run in re.finditer(b"\0+|\1+", hidden[start:])
        )
        text = b"".join(pieces).decode(errors="replace").replace("\r\n", "\n").replace("\r", "\n")
        text = _UNPRINTABLE.sub("", text)
        for secret in self._secrets:  # one that colour codes had split
            text = text.replace(secret.decode(), MASK)
        return text.strip()
