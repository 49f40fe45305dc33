"""A tenant's external users: transferring a sandbox, and purging a user's or project's data."""

from collections.abc import Callable
from contextlib import suppress
from dataclasses import replace
from typing import Literal

from sandlot.core.context import Context
from sandlot.core.records import SandboxRecords
from sandlot.core.sandboxes.lifecycle import Lifecycle
from sandlot.core.storage.snapshots import snapshot_catalog
from sandlot.model import validation
from sandlot.model.errors import Invalid, NotFound
from sandlot.model.events import Event
from sandlot.model.identity import Caller, Owner, Scope
from sandlot.model.sandbox import External, Sandbox, SandboxQuery, SandboxRef, State
from sandlot.model.snapshots import Snapshot


class ExternalOwners:
    def __init__(self, context: Context, records: SandboxRecords, lifecycle: Lifecycle) -> None:
        self._context = context
        self._records = records
        self._lifecycle = lifecycle
        self._snapshots = snapshot_catalog(context)

    async def claim(self, caller: Caller, ref: SandboxRef, new: External) -> Sandbox:
        """Give a sandbox to another external user. An empty project or workspace keeps the old one."""
        validation.check_external(new)
        if not new.user_id:
            raise Invalid("external_user_id must not be empty.", field="external_user_id")

        async def work(sandbox: Sandbox) -> Sandbox:
            old = sandbox.external
            external = External(
                new.user_id, new.project_id or old.project_id, new.workspace_id or old.workspace_id
            )
            users = {"prior_external_user_id": old.user_id, "new_external_user_id": new.user_id}
            event = self._records.event(sandbox, "sandbox.claim", caller.name, **users)
            return await self._records.save(replace(sandbox, external=external), [event])

        return await self._records.change_as_caller(caller, ref, work)

    async def purge(self, caller: Caller, ref: SandboxRef) -> int:
        """Erase a sandbox or a detached disk, with its snapshots. Returns the bytes freed."""
        return await self._records.change_as_caller(
            caller, ref, lambda it: self._purge_sandbox(it, caller.name), detached=True, urgent=True
        )

    async def purge_all(self, caller: Caller, kind: Literal["user", "project"], id: str) -> tuple[int, int]:
        """Erase the caller's data for one external user or project. Returns the count and bytes freed.

        Stops at the first failure. A retry erases the rest.
        """
        validation.require_scope(caller, Scope.WRITE)
        if not id:
            raise Invalid(f"the external {kind} id must not be empty.")
        query = SandboxQuery(caller.owner, frozenset(State))
        query = (
            replace(query, external_user_id=id) if kind == "user" else replace(query, external_project_id=id)
        )
        freed: list[int] = []

        async def work(sandbox: Sandbox) -> None:
            if getattr(sandbox.external, f"{kind}_id") == id:  # unless it was claimed meanwhile
                freed.append(await self._purge_sandbox(sandbox, caller.name))

        for sandbox in await self._context.store.find(query):
            with suppress(NotFound):
                await self._records.change_as_caller(caller, sandbox.id, work, detached=True, urgent=True)
        outliving = self._purge_snapshots(
            caller.owner, caller.name, lambda it: getattr(it.external, f"{kind}_id") == id
        )
        total = sum(freed) + await self._context.tasks.shield(outliving)
        event_data = {f"external_{kind}_id": id, "purged_count": len(freed), "freed_bytes": total}
        event = Event(
            f"external_{kind}.purge", self._context.now(), caller.owner, caller.name, data=event_data
        )
        await self._context.store.append([event])
        return len(freed), total

    async def _purge_sandbox(self, sandbox: Sandbox, actor: str) -> int:
        """Erase the snapshots first, so that a retry after a failure still finds the sandbox."""
        freed = await self._purge_snapshots(sandbox.owner, actor, lambda it: it.sandbox_id == sandbox.id)
        return freed + await self._lifecycle.delete(sandbox, actor, "purge")

    async def _purge_snapshots(self, owner: Owner, actor: str, to_delete: Callable[[Snapshot], bool]) -> int:
        found = filter(to_delete, await self._snapshots.list_for_owner(owner, latest=True))
        return sum([await self._snapshots.remove(snapshot, actor) for snapshot in found])
