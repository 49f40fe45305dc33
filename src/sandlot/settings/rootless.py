"""A host that cannot enforce every limit."""

from typing import Annotated

from pydantic import AfterValidator

from sandlot.settings.values import SettingsGroup, StringList

LIMITS = ("cpu", "memory_mb", "max_processes", "disk_gb", "pause")


def _validate_limits(names: tuple[str, ...]) -> tuple[str, ...]:
    if unknown := [name for name in names if name not in (*LIMITS, "all")]:
        raise ValueError(f"{unknown[0]!r} is no limit; write all, or some of {', '.join(LIMITS)}")
    return LIMITS if "all" in names else names


class RootlessSettings(SettingsGroup):
    """docs/guides/rootless.md says what it does."""

    require_kernel_limits: Annotated[StringList, AfterValidator(_validate_limits)] = ()
