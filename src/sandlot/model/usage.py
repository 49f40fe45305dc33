"""Resource usage of a sandbox, and the host's free capacity."""

from dataclasses import dataclass
from typing import NamedTuple


@dataclass(frozen=True, slots=True)
class Usage:
    """A sandbox's resource usage. The counters start at its latest start."""

    cpu_seconds: float = 0
    memory_bytes: int = 0  # excludes reclaimable page cache
    cache_bytes: int = 0
    tasks: int = 0
    disk_bytes: int = 0
    received_bytes: int = 0
    sent_bytes: int = 0


class Sample(NamedTuple):
    """A usage sample, with the rates since the previous sample."""

    at: float
    cpu_percent: float  # of the sandbox's own limit
    cpu_seconds: float
    memory_bytes: float
    cache_bytes: float
    tasks: float
    disk_bytes: float
    received_bytes: float
    sent_bytes: float
    received_bytes_per_second: float
    sent_bytes_per_second: float


@dataclass(frozen=True, slots=True)
class Headroom:
    memory_percent: float
    disk_mb: int


@dataclass(frozen=True, slots=True)
class Counters:
    """More detailed totals than `Usage`, read only on request. None means the backend cannot measure it."""

    cpu_user_seconds: float | None = None
    cpu_system_seconds: float | None = None
    disk_reads: float | None = None
    disk_writes: float | None = None
    disk_read_bytes: float | None = None
    disk_written_bytes: float | None = None
    received_packets: float | None = None
    received_errors: float | None = None
    received_drops: float | None = None
    sent_packets: float | None = None
    sent_errors: float | None = None
    sent_drops: float | None = None
