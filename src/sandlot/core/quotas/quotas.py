"""Tenant quotas. Precedence: the principal's entry, the external source, the org's entry, the default."""

from collections.abc import Callable
from dataclasses import asdict
from functools import lru_cache, partial
from typing import Literal

from sandlot.core.context import Context
from sandlot.core.remote_cache import RemoteCache
from sandlot.model import validation
from sandlot.model.errors import NotFound, QuotaExceeded, TooManySandboxes, Unavailable
from sandlot.model.events import Event
from sandlot.model.identity import OPERATOR, Caller, Owner
from sandlot.model.quota import Quota, TenantUsage
from sandlot.model.sandbox import Tier
from sandlot.outbound.quota_source import fetch_quota

Level = Literal["principal", "org"]

_SOURCE_CACHE_SIZE = 10_000  # tenants whose external quota is cached


class Quotas:
    def __init__(self, context: Context) -> None:
        self._context = context
        self._entries = context.store.collection("quotas", Quota)
        settings = context.settings
        self.default = Quota(
            persistent=settings.quota_persistent,
            ephemeral=settings.quota_ephemeral,
            disk_mb=round(settings.quota_disk_gb * 1024),
            storage_mb=round(settings.quota_storage_gb * 1024),
            templates=settings.max_templates,
            builds=settings.max_builds,
            pulls=settings.max_pulls,
            pool=settings.quota_pool,
            image_mb=round(settings.quota_image_gb * 1024),
            max_image_mb=round(settings.max_image_gb * 1024),
        )
        self._source = lru_cache(_SOURCE_CACHE_SIZE)(self._source_for)

    async def for_sandboxes(self, owner: Owner) -> Quota:
        """The limits on sandboxes, each from the first entry that sets it. The operator has none.

        Fails while the external source is unreachable, because later entries may grant more than it would.
        """
        if owner == OPERATOR:
            return Quota()
        quota = await self._entry("principal", owner.principal)
        if None in (quota.persistent, quota.ephemeral, quota.disk_mb):
            if (external := await self._fetch_external_quota(owner)) is None:
                raise Unavailable(
                    "your quota cannot be looked up just now, so nothing can be created. Try again shortly.",
                    code="quota_source_unavailable",
                )
            quota = quota.with_defaults(external)
        quota = await self._inherit(quota, owner)
        return Quota(quota.persistent, quota.ephemeral, quota.disk_mb)

    async def for_storage(self, owner: Owner) -> Quota:
        """The limits on snapshots, volumes, templates, builds and images.

        An unreachable external source is skipped, so that its outage loses no snapshot or build.
        """
        if owner.principal.startswith("@"):  # the operator, or the owner of the built-in templates
            return Quota(max_image_mb=self.default.max_image_mb)
        quota = await self._entry("principal", owner.principal)
        return await self._inherit(
            quota.with_defaults(await self._fetch_external_quota(owner) or Quota()), owner
        )

    async def make_quota_check(
        self, owner: Owner, tier: Tier, disk_mb: int, count: int = 1
    ) -> Callable[[TenantUsage], None] | None:
        """Return the quota check for `count` more sandboxes. The store runs it as it writes the record."""
        if owner == OPERATOR:
            return None
        quota = await self.for_sandboxes(owner)
        maximum = quota.persistent if tier is Tier.PERSISTENT else quota.ephemeral

        fits_alone = (maximum is None or count <= maximum) and (
            quota.disk_mb is None or disk_mb <= quota.disk_mb
        )
        refusal = TooManySandboxes if fits_alone else QuotaExceeded

        def admit(held: TenantUsage) -> None:
            if maximum is not None and held.sandboxes + count > maximum:
                raise refusal(
                    f"you have {held.sandboxes} of {maximum} {tier} sandboxes, stopped ones included. "
                    "Delete one, or ask the operator for a higher quota.",
                    resource=f"{tier}_sandboxes",
                    limit=maximum,
                    used=held.sandboxes,
                )
            if quota.disk_mb is not None and held.disk_mb + disk_mb > quota.disk_mb:
                raise refusal(
                    f"your {tier} disks take {held.disk_mb / 1024:g} of {quota.disk_mb / 1024:g} GiB, "
                    f"and this needs {disk_mb / 1024:g} more. Lower disk_gb, or delete or purge a sandbox.",
                    resource=f"{tier}_disk_gb",
                    limit=quota.disk_mb / 1024,
                    used=held.disk_mb / 1024,
                )

        return admit

    async def list_entries(self, caller: Caller) -> list[tuple[str, str, Quota]]:
        """List the quota entries as (level, name, limits)."""
        validation.require_operator(caller)
        found = await self._entries.all()
        return [(key.partition("/")[0], key.partition("/")[2], quota) for key, quota in found.items()]

    async def set(self, caller: Caller, level: Level, name: str, quota: Quota) -> None:
        validation.require_operator(caller)
        validation.check_tenant_name(level, name)
        for field, value in asdict(quota).items():
            validation.check_range(field.replace("_mb", "_gb"), value or 0, 0, 2**40)
        event = self._event("quota.set", level, name, **asdict(quota))
        await self._entries.put(f"{level}/{name}", quota, [event])

    async def clear(self, caller: Caller, level: Level, name: str) -> None:
        validation.require_operator(caller)
        if not await self._entries.get(f"{level}/{name}"):
            raise NotFound(f"the {level} {name!r} has no quota of its own.", code="quota_not_found")
        await self._entries.delete(f"{level}/{name}", [self._event("quota.cleared", level, name)])

    async def _entry(self, level: Level, name: str) -> Quota:
        return await self._entries.get(f"{level}/{name}") or Quota()

    async def _inherit(self, quota: Quota, owner: Owner) -> Quota:
        return quota.with_defaults(await self._entry("org", owner.org)).with_defaults(self.default)

    async def _fetch_external_quota(self, owner: Owner) -> Quota | None:
        """The quota from the external source, or None if one is configured but unreachable."""
        url = self._context.settings.quota_url
        return await self._source(url, owner).get() if url else Quota()

    def _source_for(self, url: str, owner: Owner) -> RemoteCache[Quota]:
        settings = self._context.settings
        token = settings.quota_token.get_secret_value() if settings.quota_token else None
        return RemoteCache(
            "quota_url",
            partial(fetch_quota, url, token, owner, settings.proxy),
            settings.quota_cache,
            self._context.now,
        )

    def _event(self, type: str, level: Level, name: str, **data: int | None) -> Event:
        return Event(type, self._context.now(), OPERATOR, OPERATOR.principal, data={level: name, **data})
