"""The default resource limits that the settings give a sandbox, and checks against their maximums."""

from sandlot.model.errors import Invalid
from sandlot.model.sandbox import Limits
from sandlot.model.validation import MIN_DISK_MB, MIN_MEMORY_MB, check_range
from sandlot.settings.schema import Settings


def check_limits(value: Limits, settings: Settings) -> None:
    check_range("cpu", value.cpu, 0.01, settings.max_cpu)
    check_range("memory_mb", value.memory_mb, MIN_MEMORY_MB, settings.max_memory_mb)
    check_range("max_processes", value.max_processes, 1, settings.max_processes)
    if value.memory_high_mb is not None:
        check_range("memory_high", value.memory_high_mb, MIN_MEMORY_MB, value.memory_mb)
    if value.shm_mb is not None and not 1 <= value.shm_mb <= value.memory_mb:
        message = f"shm_mb must be from 1 to {value.memory_mb}, because /dev/shm counts toward memory_mb."
        raise Invalid(message, field="shm_mb")


def check_disk_size(size_mb: int, settings: Settings) -> None:
    check_range("disk_gb", size_mb / 1024, MIN_DISK_MB / 1024, settings.max_disk_gb)


def default_limits(settings: Settings) -> Limits:
    return Limits(
        min(settings.default_cpu, settings.max_cpu),
        min(settings.default_memory_mb, settings.max_memory_mb),
        min(settings.default_max_processes, settings.max_processes),
    )


def default_disk_mb(settings: Settings) -> int:
    return round(min(settings.default_disk_gb, settings.max_disk_gb) * 1024)
