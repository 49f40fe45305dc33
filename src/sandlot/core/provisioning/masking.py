"""Quoting the end of a command's output, with its secrets masked."""

import re
from collections.abc import Iterable

from sandlot.model.guest import Chunk, OutputStream
from sandlot.model.provisioning import MASK

_TAIL_BYTES = 1000  # bytes of stdout, and of stderr
_UNPRINTABLE = re.compile(r"\x1b\[[0-9;?]*[A-Za-z]|[\x00-\x08\x0b-\x1f\x7f-\x9f]")


class MaskedTail:
    def __init__(self, secrets: Iterable[str]) -> None:
        self._secrets = [secret.encode() for secret in secrets if secret]
        # Buffer more than is shown, to detect a secret that starts before the shown part.
        self._buffer_size = _TAIL_BYTES + max(map(len, self._secrets), default=0)
        self._tails = {OutputStream.STDOUT: b"", OutputStream.STDERR: b""}

    def add(self, chunk: Chunk) -> None:
        source = OutputStream.STDERR if chunk.source is OutputStream.STDERR else OutputStream.STDOUT
        self._tails[source] = (self._tails[source] + chunk.data)[-self._buffer_size :]

    def __str__(self) -> str:
        """The end of stdout, and then that of stderr."""
        return "\n".join(filter(None, map(self._mask, self._tails.values())))

    def _mask(self, tail: bytes) -> str:
        start = max(len(tail) - _TAIL_BYTES, 0)
        hidden = bytearray(len(tail))
        for secret in self._secrets:
            offset = tail.find(secret, max(start - len(secret) + 1, 0))
            while offset >= 0:
                hidden[offset : offset + len(secret)] = b"\1" * len(secret)
                offset = tail.find(secret, offset + 1)
        pieces = (
            MASK.encode() if run[0][0] else tail[start + run.start() : start + run.end()]
            for run in re.finditer(b"\0+|\1+", hidden[start:])
        )
        text = b"".join(pieces).decode(errors="replace").replace("\r\n", "\n").replace("\r", "\n")
        text = _UNPRINTABLE.sub("", text)
        for secret in self._secrets:  # catches a secret that colour codes had split
            text = text.replace(secret.decode(), MASK)
        return text.strip()
