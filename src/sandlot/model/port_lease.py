"""The record of a preview's own host port."""

from dataclasses import dataclass
from uuid import UUID


@dataclass(frozen=True, slots=True)
class PortLease:
    """A port of the host that is one preview's origin in browsers."""

    host_port: int
    port: int
    sandbox_id: UUID
    sandbox_created_at: float
    key: str  # a secret of the preview's visitors, so that a port scan finds no public preview
    reused: bool = False  # browsers may hold data of an earlier preview under this origin
    released_at: float | None = None
