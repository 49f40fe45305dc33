"""Template and build records, and the pinned images and warm pools that depend on them.

Only the leader changes the records, and it holds the owner's entry in `locks` while it does.
"""

from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from typing import Any
from uuid import UUID

from sandlot.core.background_tasks import Locks
from sandlot.core.context import Context
from sandlot.core.images.builtin_templates import BUILTIN, BUILTINS, builtin_name
from sandlot.core.images.references import ImageKind, ImageReferences, owner_key
from sandlot.core.limits import default_disk_mb, default_limits
from sandlot.core.pools.local_pools import Pools
from sandlot.core.pools.pool import PoolSpec
from sandlot.model.builds import DEFAULT_TAG, Build, BuildState, LogEntry, Template
from sandlot.model.errors import NotFound, suggest
from sandlot.model.events import Event
from sandlot.model.identity import Owner
from sandlot.model.template_names import resolve_tag

_MAX_UNTAGGED_BUILDS = 20  # builds of each template


@dataclass(frozen=True, slots=True)
class _Log:
    entries: list[LogEntry]


def _key(owner: Owner, *parts: object) -> str:
    return owner_key(owner) + "/".join(map(str, parts))


def _build_key(build: Build) -> str:
    return _key(build.owner, build.template_id, build.id)


def _is_concurrent_duplicate(build: Build, tagged: Build) -> bool:
    """Whether `build` lost its tag to a concurrent build of the same recipe. Its client may use its id."""
    return (
        build.state is BuildState.READY
        and tagged.created_at <= (build.ended_at or 0)
        and build.recipe == tagged.recipe
        and not set(build.tags).isdisjoint(tagged.tags)
    )


async def count_templates(context: Context, owner: Owner) -> int:
    return len(await context.store.collection("templates", Template).all(owner_key(owner)))


class TemplateRecords:
    def __init__(self, context: Context, image_refs: ImageReferences, pools: Pools) -> None:
        self.locks = Locks()
        self._context = context
        self._image_refs = image_refs
        self._pools = pools
        self._templates = context.store.collection("templates", Template)
        self._builds = context.store.collection("builds", Build)
        self._logs = context.store.collection("build-logs", _Log)

    async def load_all(self) -> list[Template]:
        """Read all templates consistently, including the previous leader's writes."""
        await self._builds.read_consistent()
        return list((await self._templates.read_consistent()).values())

    async def list_templates(self, owner: Owner) -> list[Template]:
        return list((await self._templates.all(owner_key(owner))).values())

    async def find(self, owner: Owner, ref: str) -> Template | None:
        """Find a template by name or id."""
        with suppress(ValueError):
            id = UUID(ref)
            # Another server may have just created it, so fall back to a consistent read.
            for read in (
                self._templates.all,
                self._templates.read_consistent,
            ):
                if found := [it for it in (await read(owner_key(owner))).values() if it.id == id]:
                    return found[0]
            return None
        return await self._templates.get(_key(owner, ref))

    async def get(self, owner: Owner, ref: str) -> Template:
        if template := await self.find(owner, ref):
            return template
        if owner != BUILTIN and (ref == "base" or builtin_name(ref)):
            message = f"{ref} is built in: start sandboxes or templates from it, and leave it as it is."
        else:
            known = ["base", *BUILTINS, *(it.name for it in await self.list_templates(owner))]
            message = f"there is no template {ref[:100]!r}. {suggest(ref[:100], known)}"
        raise NotFound(message, code="template_not_found")

    async def list_builds(self, template: Template) -> list[Build]:
        """Oldest first."""
        return list((await self._builds.all(_key(template.owner, template.id, ""))).values())

    async def all_builds(self, owner: Owner) -> list[Build]:
        """By template, and then oldest first."""
        return list((await self._builds.all(owner_key(owner))).values())

    async def get_build(self, template: Template, id: UUID) -> Build:
        if build := await self._builds.get(_key(template.owner, template.id, id)):
            return build
        raise NotFound(f"{template.name} has no such build: {str(id)!r}.", code="build_not_found")

    async def resolve_build(self, template: Template, tag: str) -> Build:
        """Return the build with this tag, or else with this id if its image has not been released."""
        for build in await self.list_builds(template) if tag not in template.tags else ():
            if str(build.id) == tag and await self._image_refs.get(build.owner, ImageKind.BUILD, tag):
                return build
        return await self.get_build(template, resolve_tag(template, tag))

    async def get_log(self, build: Build) -> list[LogEntry]:
        return log.entries if (log := await self._logs.get(_build_key(build))) else []

    async def save_build(
        self, build: Build, events: Sequence[Event] = (), log: list[LogEntry] | None = None
    ) -> None:
        if log:
            await self._logs.put(_build_key(build), _Log(log))
        await self._builds.put(_build_key(build), build, events)

    async def save(self, template: Template, events: Sequence[Event] = ()) -> Template:
        template = replace(template, updated_at=self._context.now())
        await self._templates.put(_key(template.owner, template.name), template, events)
        await self.reconcile(template)
        return template

    async def remove(self, template: Template, events: Sequence[Event]) -> None:
        """Delete a template. Its record is deleted last, so the delete can be repeated after a crash."""
        await self.save(replace(template, tags={}))
        for build in await self.list_builds(template):
            await self._delete_build(build)
        await self._templates.delete(_key(template.owner, template.name), events)

    async def reconcile(self, template: Template) -> None:
        """Update the template's warm pool, and release the images and old records of untagged builds."""
        pool_spec, settings, untagged = None, self._context.settings, []
        builds = await self.list_builds(template)
        tagged = [build for build in builds if build.id in template.tags.values()]
        for build in builds:
            if build.id not in template.tags.values():
                is_duplicate = any(_is_concurrent_duplicate(build, it) for it in tagged)
                untagged += [] if is_duplicate or build.state is BuildState.BUILDING else [build]
            elif (
                template.pool_size
                and template.tags.get(DEFAULT_TAG) == build.id
                and (output := build.product)
            ):
                disk_mb, limits = (
                    output.disk_mb or default_disk_mb(settings),
                    output.limits or default_limits(settings),
                )
                pool_spec = PoolSpec(template.name, output.image, disk_mb, limits, template.pool_size)
        self._pools.set(template.id, pool_spec)
        for build in untagged:
            if await self._image_refs.get(build.owner, ImageKind.BUILD, str(build.id)):
                await self._image_refs.remove(build.owner, ImageKind.BUILD, str(build.id))
        for build in untagged[:-_MAX_UNTAGGED_BUILDS]:
            await self._delete_build(build)

    def event(self, type: str, template: Template, **data: Any) -> Event:
        owner = template.owner
        return Event(
            type, self._context.now(), owner, owner.principal, data={"template": template.name, **data}
        )

    async def _delete_build(self, build: Build) -> None:
        await self._logs.delete(_build_key(build))
        await self._builds.delete(_build_key(build))
