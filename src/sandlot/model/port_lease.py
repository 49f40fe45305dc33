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
    key: str  # a secret that visitors must have, so a port scan cannot find a public preview
    reused: bool = False  # browsers may hold data of an earlier preview under this origin
    released_at: float | None = None
