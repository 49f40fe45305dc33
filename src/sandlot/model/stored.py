"""What a tenant keeps apart from its sandboxes. The store holds these as JSON, so none may be renamed."""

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
    size_bytes: int = 0  # a volume's capacity, or what a snapshot takes
    ready: bool = False  # one that is being made or erased is not; recovery erases it


@dataclass(frozen=True, slots=True)
class ResourceMetadata:
    """What a caller says of a new one. Without a name it goes by its id alone."""

    name: str = ""
    description: str = ""
    labels: dict[str, str] = field(default_factory=dict)
