"""Snapshots, volumes and host directories."""

import posixpath
from typing import Annotated, Literal

from pydantic import AfterValidator

from sandlot.settings import paths
from sandlot.settings.values import Gibibytes, SettingsGroup, StringList


def _expand_entry(entry: str) -> str:
    path = entry.removesuffix(":ro")
    return f"{paths.expand(path)}{entry[len(path) :]}" if path.startswith("~") or "$" in path else entry


def _validate_directories(entries: tuple[str, ...]) -> tuple[str, ...]:
    entries = tuple(map(_expand_entry, entries))
    for entry in entries:
        path = entry.removesuffix(":ro")
        if not path.startswith("/") or ":" in path or not posixpath.normpath(path).strip("/"):
            raise ValueError(f"{entry!r} is not a directory below /; write /srv/shared or /srv/models:ro")
    return entries


class StorageSettings(SettingsGroup):
    """docs/guides/snapshots.md and docs/guides/volumes.md say what each one does."""

    quota_storage_gb: Gibibytes = 20
    default_volume_gb: Gibibytes = 1
    max_volume_gb: Gibibytes = 100
    host_directories: Annotated[StringList, AfterValidator(_validate_directories)] = ()
    host_directories_for: Literal["operator", "everyone"] = "operator"
