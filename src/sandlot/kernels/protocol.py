"""The protocol between the server and a context's bridge.

The server sends lines of JSON: `{run, code, env, timeout}`, or `{}` to interrupt. Truncated lines are
dropped. The bridge sends lines with the run's name, a space, and an event as JSON. Each run ends with an
`end` event. The first run is named START, and has an `error` event if the kernel could not start.
"""

from __future__ import annotations

START = "start"

# Limits for one line. A small JSON value costs the server many times its size in memory.
MAX_BYTES = 16 << 20
MAX_VALUES = 500_000

# Bytes of JSON in each field of an error. Together they fit in one line.
MAX_ERROR_BYTES = {"name": 1 << 10, "value": 12 << 20, "traceback": 3 << 20}


def count_values(line: bytes) -> int:
    """Return an upper bound on the number of JSON values in the line."""
    count = _count_separators(line)
    if count > MAX_VALUES:  # many separators may be inside strings
        unescaped = line.replace(b"\\\\", b"").replace(b'\\"', b"")
        if unescaped.count(b'"') < MAX_VALUES:
            return _count_separators(b"".join(unescaped.split(b'"')[::2]))
    return count


def _count_separators(text: bytes) -> int:
    return sum(map(text.count, (b",", b"[", b"{")))
