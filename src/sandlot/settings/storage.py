"""Settings for volumes and host directories."""

import posixpath
from typing import Annotated, Literal

from pydantic import AfterValidator

from sandlot.settings import paths
from sandlot.settings.values import Gibibytes, SettingsGroup, StringList, setting


def _expand_entry(entry: str) -> str:
    path = entry.removesuffix(":ro")
    return f"{paths.expand(path)}{entry[len(path) :]}" if path.startswith("~") or "$" in path else entry


def _validate_directories(entries: tuple[str, ...]) -> tuple[str, ...]:
    entries = tuple(map(_expand_entry, entries))
    for entry in entries:
        path = entry.removesuffix(":ro")
        if not path.startswith("/") or ":" in path or not posixpath.normpath(path).strip("/"):
            raise ValueError(
                f"{entry!r} is not an absolute path below /; write one like /srv/shared or /srv/models:ro"
            )
    return entries


class StorageSettings(SettingsGroup):
    """Volumes and host directories."""

    default_volume_gb: Gibibytes = setting(1, "The size of a volume that does not specify one.")
    max_volume_gb: Gibibytes = setting(100, "The largest volume that can be created. The smallest is 16 MiB.")
    host_directories: Annotated[StringList, AfterValidator(_validate_directories)] = setting(
        (),
        "The allowlist of host directories that sandboxes may mount. Add `:ro` to an entry, as in "
        "`/srv/models:ro`, to allow only read-only mounts. Not available on Kubernetes.",
    )
    host_directories_for: Literal["operator", "everyone"] = setting(
        "operator",
        "Whose sandboxes may mount the `host_directories`. With `everyone`, all tenants share the same "
        "directories.",
    )
