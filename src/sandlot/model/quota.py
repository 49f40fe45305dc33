"""Tenant quotas and usage."""

import math
from collections.abc import Mapping
from dataclasses import dataclass, fields
from operator import attrgetter
from typing import Any


@dataclass(frozen=True, slots=True)
class Quota:
    """A tenant's limits. A limit of None falls back to the next quota in the lookup order."""

    persistent: int | None = None
    ephemeral: int | None = None
    disk_mb: int | None = None  # for the disks of each tier together
    storage_mb: int | None = None  # for snapshots and volumes together
    templates: int | None = None
    builds: int | None = None  # running at once
    pulls: int | None = None  # image pulls and uploads running at once
    pool: int | None = None  # warm sandboxes, over all templates
    image_mb: int | None = None  # for images, templates, the build cache and uploaded files together
    max_image_mb: int | None = None  # for one image or build step

    def with_defaults(self, defaults: "Quota") -> "Quota":
        """This quota, with each limit that it leaves unset taken from `defaults`."""
        pairs = zip(_limits(self), _limits(defaults), strict=True)
        return Quota(*[default if limit is None else limit for limit, default in pairs])


_limits = attrgetter(*(field.name for field in fields(Quota)))


@dataclass(frozen=True, slots=True)
class TenantUsage:
    """A tenant's usage in one tier. For a soft-deleted sandbox, only the disk counts."""

    sandboxes: int = 0
    disk_mb: int = 0


def parse_quota(limits: Mapping[str, Any]) -> Quota:
    """Build a quota from user-facing limits, where names that end in `_gb` are sizes in GiB."""
    return Quota(
        **{
            name.replace("_gb", "_mb"): to_mb(limit) if name.endswith("_gb") else limit
            for name, limit in limits.items()
        }
    )


def to_mb(gb: float | None) -> int | None:
    return None if gb is None else math.floor(gb * 1024)


def to_gb(mb: int | None) -> float | None:
    return None if mb is None else mb / 1024
