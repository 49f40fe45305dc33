"""Volumes, and where a sandbox has them."""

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
    """Of a volume or of a host directory."""

    path: str
    volume: str = ""  # in a request its name or id; in a record its id
    host_path: str = ""
    read_only: bool = False
    host_root: str = ""  # in a record: the entry of the allow list that admitted `host_path`
    mounted_at: float = 0  # in a record: when it was added
