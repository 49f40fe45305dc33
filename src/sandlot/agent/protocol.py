"""The frames that server and agent exchange, over any byte stream. Both sides use this module.

The agent opens with HELLO. After that the server makes calls, each on a stream number of its own:

    server: OPEN {op, ...}   DATA*   END?   CANCEL?
    agent:  (DATA | NOTE)*   RESULT {...} | ERROR {code, message}

DATA is raw bytes, CREDIT a number, and the rest JSON objects. A side may send DATA or NOTE while it has
credit. It starts with WINDOW, and gets back with CREDIT what the other side has consumed, so a slow
reader holds up only its own stream.
"""

from __future__ import annotations

from _struct import Struct

VERSION = 1

HELLO, OPEN, DATA, NOTE, END, CREDIT, RESULT, ERROR, CANCEL = range(9)

MAX_PAYLOAD = 4 << 20
WINDOW = 512 << 10
CHUNK = 128 << 10

CREDIT_AMOUNT = Struct("!I")
# The header of each DATA frame of command output: its offset, and its source (below).
OUTPUT_HEADER = Struct("!QB")
STDOUT, STDERR, TERMINAL = 1, 2, 3

_HEADER = Struct("!BII")


class ProtocolError(Exception):
    """The other side broke the protocol."""


def frame(kind: int, stream: int, payload: bytes = b"") -> bytes:
    return _HEADER.pack(kind, stream, len(payload)) + payload


def credit_cost(payload: bytes) -> int:
    """The credit that a frame uses. The surcharge bounds how many tiny frames fit in a window."""
    return len(payload) + 128


class Decoder:
    def __init__(self) -> None:
        self._buffer = bytearray()

    def feed(self, data: bytes) -> list[tuple[int, int, bytes]]:
        """The frames that `data` completes, as (kind, stream, payload)."""
        buffer = self._buffer
        buffer += data
        frames = []
        position = 0
        with memoryview(buffer) as view:
            while len(buffer) - position >= _HEADER.size:
                kind, stream, length = _HEADER.unpack_from(buffer, position)
                if kind > CANCEL or length > MAX_PAYLOAD:
                    raise ProtocolError(f"a frame of kind {kind} and {length} bytes")
                start = position + _HEADER.size
                if start + length > len(buffer):
                    break
                position = start + length
                frames.append((kind, stream, view[start:position].tobytes()))
        del buffer[:position]
        return frames
