"""Readings of what a sandbox uses, and of what the host has left."""

from dataclasses import dataclass


@dataclass(frozen=True, slots=True)
class Usage:
    """The counters run from the sandbox's latest start."""

    cpu_seconds: float = 0
    memory_bytes: int = 0  # without the page cache that could be dropped
    cache_bytes: int = 0
    tasks: int = 0
    disk_bytes: int = 0
    received_bytes: int = 0
    sent_bytes: int = 0


@dataclass(frozen=True, slots=True)
class Headroom:
    memory_percent: float
    disk_mb: int
