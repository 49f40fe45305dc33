"""How much a tenant may have, and has."""

from dataclasses import dataclass


@dataclass(frozen=True, slots=True)
class Quota:
    """A limit of None is left to the next entry in the order of lookup."""

    persistent: int | None = None
    ephemeral: int | None = None
    disk_mb: int | None = None  # for the disks of each tier together
    storage_mb: int | None = None  # for snapshots and volumes together


@dataclass(frozen=True, slots=True)
class Holding:
    """What a tenant has in one tier. A softly deleted sandbox counts for its disk alone."""

    sandboxes: int = 0
    disk_mb: int = 0
