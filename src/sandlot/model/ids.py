"""Ids and generated names."""

import secrets
import time
from uuid import UUID

_ADJECTIVES = (
    "amber bold brisk calm clever eager fond gentle keen lively lucky mellow nimble proud quiet sunny"
)
_NOUNS = "acorn badger brook cedar dune falcon fern heron lark maple otter pebble reed robin tide wren"


def new_id() -> UUID:
    """Return a UUIDv7. Its 12 bits of sub-millisecond time keep ids in creation order."""
    milliseconds, nanoseconds = divmod(time.time_ns(), 1_000_000)
    fraction = nanoseconds * 4096 // 1_000_000
    return UUID(int=milliseconds << 80 | 7 << 76 | fraction << 64 | 2 << 62 | secrets.randbits(62))


def new_name() -> str:
    tail = "".join(secrets.choice("23456789abcdefghjkmnpqrstuvwxyz") for _ in range(3))
    return f"{secrets.choice(_ADJECTIVES.split())}-{secrets.choice(_NOUNS.split())}-{tail}"
