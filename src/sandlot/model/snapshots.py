"""A copy of a sandbox's disk."""

from dataclasses import dataclass
from uuid import UUID

from sandlot.model.sandbox import External, Spec
from sandlot.model.stored import StoredResource


@dataclass(frozen=True, kw_only=True)
class Snapshot(StoredResource):
    sandbox_id: UUID
    spec: Spec  # the sandbox's spec when the snapshot was taken
    external: External
    memory_copied: bool = False
