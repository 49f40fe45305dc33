"""Volumes and mounts."""

from dataclasses import dataclass

from sandlot.model.stored import StoredResource


@dataclass(frozen=True, kw_only=True)
class Volume(StoredResource):
    source: str = ""  # the volume that it is a fork of


@dataclass(frozen=True, kw_only=True)
class VolumeSnapshot(StoredResource):
    volume: str


@dataclass(frozen=True, slots=True)
class Mount:
    """A mount of a volume or a host directory."""

    path: str
    volume: str = ""  # in a request its name or id; in a record its id
    host_path: str = ""
    read_only: bool = False
    host_root: str = ""  # in a record: the allowlist entry that permitted `host_path`
    mounted_at: float = 0  # in a record: when it was added
