"""Time formatting for API responses."""

from datetime import UTC, datetime
from typing import Literal

# The years 1 to 9999. A caller's UTC offset can put a time up to a day outside this range.
_EARLIEST, _LATEST = -62_135_596_800, 253_402_300_799


def format_time(
    seconds: float, unit: Literal["seconds", "milliseconds", "microseconds"] = "milliseconds"
) -> str:
    """RFC 3339, in UTC."""
    seconds = min(max(seconds, _EARLIEST), _LATEST)
    return datetime.fromtimestamp(seconds, UTC).isoformat(timespec=unit).replace("+00:00", "Z")
