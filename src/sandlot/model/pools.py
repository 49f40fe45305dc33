"""The status of a warm pool."""

from dataclasses import dataclass


@dataclass(frozen=True, slots=True)
class PoolStatus:
    template: str
    disk_mb: int
    size: int
    ready: int
    hits: int
    misses: int
    failures: int  # consecutive
    error: str | None
