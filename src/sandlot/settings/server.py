"""Settings for the server process and its host."""

from typing import Annotated, Literal

from pydantic import Field

from sandlot.settings import paths
from sandlot.settings.values import ExpandedPath, Mebibytes, Percent, SettingsGroup, StringList, setting


class ServerSettings(SettingsGroup):
    """Server."""

    listen: Annotated[StringList, Field(min_length=1)] = setting(
        ("127.0.0.1:7070",),
        "The addresses that the APIs listen on, each as `HOST:PORT`. A port alone means 127.0.0.1. "
        "`HOST:PORT=NAME` serves only the named API on that address, as in `127.0.0.1:9090=sandboxd`.",
    )
    data_dir: ExpandedPath = setting(
        paths.default_data_dir,
        "The directory for the database, the sandboxes' disks and the keys. Only one server can use it at a "
        "time.",
        default_text="`~/.local/share/sandlot`, or `sandlot` in `XDG_DATA_HOME`",
    )
    cache_dir: ExpandedPath = setting(
        paths.default_cache_dir,
        "The directory for the `base` image and the agent's kit. Several data directories can share it, and "
        "clearing it loses no data. If it is on the same file system as `data_dir`, its files are linked "
        "instead of copied.",
        default_text="`~/.cache/sandlot`, or `sandlot` in `XDG_CACHE_HOME`",
    )
    log_level: Literal["debug", "info", "warning", "error"] = setting(
        "info", "The lowest level of message that the server logs."
    )
    log_format: Literal["auto", "json", "text"] = setting(
        "auto", "The format of the server's log. `auto` writes text to a terminal, and JSON otherwise."
    )
    sandbox0_api: Literal["legacy", "current"] = setting(
        "legacy",
        "The release of Sandbox0's Python client to match, where releases expect different responses: "
        "`legacy` for 0.1.5, and `current` for 0.10.4. Every route is served with either value.",
    )


class HostPressureSettings(SettingsGroup):
    """Host memory and disk."""

    memory_floor_percent: Percent = setting(
        10,
        "When less than this share of the host's memory is available, creates and starts fail with 503 "
        "`low_memory`, and `/readyz` fails.",
    )
    memory_reap_percent: Percent = setting(
        5,
        "When less than this share of the host's memory is available, the warm pool is emptied, and the "
        "sandbox that has been idle longest is stopped every second. A sandbox that is in use or has a "
        "keepalive is stopped only below half of this value.",
    )
    disk_floor_mb: Mebibytes = setting(
        1024,
        "When the data directory has less free space than this, creates and starts fail with 503 `low_disk`, "
        "and `/readyz` fails.",
    )
    disk_reap_mb: Mebibytes = setting(
        512,
        "When the data directory has less free space than this, every sandbox is paused. Disks are sparse "
        "files, so a running sandbox could lose its next write.",
    )
