"""Times as the APIs write them."""

from datetime import UTC, datetime
from typing import Literal


def spell_time(
    seconds: float, unit: Literal["seconds", "milliseconds", "microseconds"] = "milliseconds"
) -> str:
    """RFC 3339, in UTC."""
    return datetime.fromtimestamp(seconds, UTC).isoformat(timespec=unit).replace("+00:00", "Z")
