"""What the server and a context's bridge say to each other.

To the bridge, a line of JSON: `{run, code, env, timeout}`, or `{}` to interrupt. A line that was cut short
is dropped. From the bridge, a line with the run's name, a space, and an event as JSON. Each run's last event
is `end`. Before any, the run named START ends, after an `error` if there is no kernel.
"""

from __future__ import annotations

START = "start"

# Of one line. Small values cost the server many times their text.
MAX_BYTES = 16 << 20
MAX_VALUES = 500_000

# Bytes of JSON in each field of an error. Together they fit in one line.
MAX_ERROR_BYTES = {"name": 1 << 10, "value": 12 << 20, "traceback": 3 << 20}


def count_values(line: bytes) -> int:
    """No fewer than the JSON in it has."""
    count = _count_separators(line)
    if count > MAX_VALUES:  # many may be only text
        unescaped = line.replace(b"\\\\", b"").replace(b'\\"', b"")
        if unescaped.count(b'"') < MAX_VALUES:
            return _count_separators(b"".join(unescaped.split(b'"')[::2]))
    return count


def _count_separators(text: bytes) -> int:
    return sum(map(text.count, (b",", b"[", b"{")))
