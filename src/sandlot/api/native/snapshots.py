"""Snapshots and forks."""

from typing import Self

from pydantic import Field

from sandlot.api.common.callers import CallerDep, CoreDep
from sandlot.api.common.schemas import Integer, Number, Schema
from sandlot.api.native.formats import SandboxId, SandboxRefDep, make_router
from sandlot.api.native.fractional_numbers import Amount
from sandlot.api.native.storage_schemas import NamingBody, RestoreBody, StoredView, common_fields, to_naming
from sandlot.api.native.views import SandboxView
from sandlot.model.requests import ForkOptions
from sandlot.model.snapshots import Snapshot

router = make_router("snapshots")


class SnapshotView(StoredView):
    sandbox_id: SandboxId
    size_bytes: int
    disk_gb: Amount
    template: str
    image: str
    image_digest: str
    memory_copied: bool = Field(False, description="Whether it holds processes as well as the disk.")

    @classmethod
    def from_record(cls, snapshot: Snapshot) -> Self:
        spec = snapshot.spec
        return cls(
            **common_fields(snapshot),
            sandbox_id=snapshot.sandbox_id,
            size_bytes=snapshot.size_bytes,
            disk_gb=spec.disk_mb / 1024,
            template=spec.template,
            image=spec.image_reference,
            image_digest=spec.image.digest,
            memory_copied=snapshot.memory_copied,
        )


class ForkFields(Schema):
    env: dict[str, str] = Field({}, description="Merged into the source sandbox's values.")
    labels: dict[str, str] = Field({}, description="Merged into the source sandbox's values.")
    ttl_seconds: Number | None = Field(None, description="Default: the source's TTL, counted from now.")
    hard_ttl_seconds: Number | None = Field(None, description="Default: the source's TTL, counted from now.")

    memory: bool | None = Field(
        None, description="Also copy the running processes. Default: true where supported."
    )

    def to_overrides(self, name: str = "") -> ForkOptions:
        return ForkOptions(
            name or None, self.env, self.labels, self.ttl_seconds, self.hard_ttl_seconds, self.memory
        )


class ForkBody(ForkFields):
    name: str = ""


class ForksBody(ForkFields):
    count: Integer = 1


class ForkView(SandboxView):
    memory_copied: bool = Field(False, description="Whether the source's processes were copied.")


@router.post("/sandboxes/{id}/fork", status_code=201)
async def fork_sandbox(
    core: CoreDep, caller: CallerDep, ref: SandboxRefDep, body: ForkBody | None = None
) -> ForkView:
    """Create a running copy of a sandbox: its disk and, on `runsc`, its processes.

    The source keeps running.
    """
    body = body or ForkBody()
    [fork] = await core.forks.fork(caller, ref, body.to_overrides(body.name))
    return ForkView.from_record(core, fork, memory_copied=fork.spec.memory_copied)


@router.post("/sandboxes/{id}/forks", status_code=201)
async def fork_many(
    core: CoreDep, caller: CallerDep, ref: SandboxRefDep, body: ForksBody | None = None
) -> list[ForkView]:
    """Create several forks from the same point in time. If any fork fails, none is kept."""
    body = body or ForksBody()
    forks = await core.forks.fork(caller, ref, body.to_overrides(), body.count)
    return [ForkView.from_record(core, it, memory_copied=it.spec.memory_copied) for it in forks]


class SnapshotBody(NamingBody):
    memory: bool = Field(False, description="Also save the running processes. Requires `runsc`.")


@router.post("/sandboxes/{id}/snapshots", status_code=201)
async def take_snapshot(
    core: CoreDep, caller: CallerDep, ref: SandboxRefDep, body: SnapshotBody | None = None
) -> SnapshotView:
    """Take a snapshot of a sandbox."""
    return SnapshotView.from_record(
        await core.snapshots.take(caller, ref, to_naming(body), memory=bool(body and body.memory))
    )


@router.get("/sandboxes/{id}/snapshots")
async def list_sandbox_snapshots(core: CoreDep, caller: CallerDep, ref: SandboxRefDep) -> list[SnapshotView]:
    """List a sandbox's snapshots."""
    return [SnapshotView.from_record(each) for each in await core.snapshots.find(caller, ref)]


@router.post("/sandboxes/{id}/restore")
async def restore_sandbox(
    core: CoreDep, caller: CallerDep, ref: SandboxRefDep, body: RestoreBody | None = None
) -> SandboxView:
    """Restore a sandbox from a snapshot. Its processes end, and a running sandbox restarts."""
    return SandboxView.from_record(
        core, await core.snapshots.restore(caller, ref, body.snapshot if body else "")
    )


@router.get("/snapshots")
async def list_snapshots(core: CoreDep, caller: CallerDep) -> list[SnapshotView]:
    """List snapshots, newest first."""
    return [SnapshotView.from_record(each) for each in await core.snapshots.find(caller)]


@router.get("/snapshots/{snapshot}")
async def get_snapshot(core: CoreDep, caller: CallerDep, snapshot: str) -> SnapshotView:
    """Get a snapshot by id or name."""
    return SnapshotView.from_record(await core.snapshots.get(caller, snapshot))


@router.delete("/snapshots/{snapshot}", status_code=204)
async def delete_snapshot(core: CoreDep, caller: CallerDep, snapshot: str) -> None:
    """Delete a snapshot."""
    await core.snapshots.delete(caller, snapshot)
