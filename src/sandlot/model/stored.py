"""The common record of snapshots and volumes. Stored as JSON, so no field may be renamed."""

from dataclasses import dataclass, field

from sandlot.model.identity import Owner


@dataclass(frozen=True, kw_only=True)
class StoredResource:
    id: str  # a prefix for its kind, a hyphen and a UUID
    owner: Owner
    created_at: float
    name: str = ""
    description: str = ""
    labels: dict[str, str] = field(default_factory=dict)
    size_bytes: int = 0  # a volume's capacity, or a snapshot's size
    ready: bool = False  # False during creation and deletion; recovery deletes such records


@dataclass(frozen=True, slots=True)
class ResourceMetadata:
    """Caller-supplied metadata for a new resource. A resource with no name is known only by its id."""

    name: str = ""
    description: str = ""
    labels: dict[str, str] = field(default_factory=dict)
