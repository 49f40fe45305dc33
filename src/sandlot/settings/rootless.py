"""Settings for a host whose kernel cannot enforce every limit."""

from typing import Annotated

from pydantic import AfterValidator

from sandlot.settings.values import SettingsGroup, StringList, setting

LIMITS = ("cpu", "memory_mb", "max_processes", "disk_gb", "pause")


def _validate_limits(names: tuple[str, ...]) -> tuple[str, ...]:
    if unknown := [name for name in names if name not in (*LIMITS, "all")]:
        raise ValueError(f"{unknown[0]!r} is not a limit; write all, or any of {', '.join(LIMITS)}")
    return LIMITS if "all" in names else names


class RootlessSettings(SettingsGroup):
    """Running without root."""

    require_kernel_limits: Annotated[StringList, AfterValidator(_validate_limits)] = setting(
        (),
        "The limits that the kernel must enforce: `all`, or any of `cpu, memory_mb, max_processes, disk_gb, "
        "pause`. The server refuses to start if it could enforce one of them only by polling, as can happen "
        "without root.",
    )
