"""Each tenant's templates. A `ref` is a name or an id, and a `target` is a ref that may end in `:tag`."""

from collections.abc import AsyncGenerator, Awaitable, Callable, Sequence
from dataclasses import asdict, dataclass, field, replace
from typing import TypeVar
from uuid import UUID

from sandlot.backends.interface import Capability
from sandlot.core import rules
from sandlot.core.context import Context
from sandlot.core.creating.origins import Origin
from sandlot.core.creating.pools import Pools
from sandlot.core.provision import credential_rules
from sandlot.core.templating.build_files import BuildFiles
from sandlot.core.templating.builder import Tools
from sandlot.core.templating.builds import Builds, Plan
from sandlot.core.templating.images import Images
from sandlot.core.templating.recipes import check_name, check_recipe, check_word
from sandlot.core.templating.sources import Sources, split_target, tagged
from sandlot.core.templating.template_records import TemplateRecords
from sandlot.core.tenancy.admission import Admission
from sandlot.core.traffic.network import Network
from sandlot.model import ids
from sandlot.model.builds import DEFAULT_TAG, Build, BuildState, LogEntry, Recipe, Template
from sandlot.model.errors import Conflict, Invalid, QuotaExceeded
from sandlot.model.identity import Caller, Scope
from sandlot.model.images import ImageRequest, Login
from sandlot.model.network import PolicyRequest
from sandlot.model.templates import Startup

T = TypeVar("T")

_MAX_TAGS = 100
_MAX_POOL = 1000
_LAYERED = ("run", "copy", "workdir")  # the steps that change files


@dataclass(frozen=True, slots=True)
class Commission:
    """A recipe, and what else one build of it is told."""

    recipe: Recipe
    login: Login | None = None  # for the recipe's image, as is `credential`
    credential: str | None = None
    network: PolicyRequest = field(default_factory=PolicyRequest)  # of its sandboxes
    build_network: PolicyRequest = field(default_factory=PolicyRequest)
    force: bool = False


@dataclass(frozen=True, slots=True)
class Changes:
    """None leaves a thing as it is."""

    pool_size: int | None = None
    description: str | None = None
    labels: dict[str, str] | None = None


_UNCHANGED = Changes()


class Templates:
    def __init__(
        self,
        context: Context,
        admission: Admission,
        images: Images,
        pools: Pools,
        network: Network,
    ) -> None:
        self._context = context
        self._quotas = admission.quotas
        self._images = images
        self._network = network
        self._records = kept = TemplateRecords(context, images.shelves, pools)
        self._builds = Builds(Tools(context, admission, network, images.shelves), kept, images)
        self._sources = Sources(context, kept, self._builds, images.shelves, network)
        self.files = BuildFiles(context, images)

    async def open(self) -> None:
        """After recovery."""
        for template in await self._records.everything():
            await self._builds.recover(template)

    async def origin(self, caller: Caller, template: str | None, image: ImageRequest | None) -> Origin:
        if image:
            return await self._images.origin(caller, image)
        name, source = await self._sources.resolve(caller.owner, template or "base")
        product = source.product
        return Origin(
            product.image,
            hold=source.hold,
            template=name,
            disk_mb=product.disk_mb,
            limits=product.limits,
            network=product.network,
            startup=product.startup,
        )

    async def all(self, caller: Caller) -> list[Template]:
        rules.permit(caller, Scope.READ)
        return await self._records.templates(caller.owner)

    async def get(self, caller: Caller, ref: str) -> Template:
        rules.permit(caller, Scope.READ)
        return await self._records.get(caller.owner, ref)

    async def update(self, caller: Caller, ref: str, changes: Changes) -> Template:
        async def work() -> Template:
            template = await self._changed(await self._records.get(caller.owner, ref), changes)
            return await self._records.save(template, [self._records.event("template.updated", template)])

        return await self._change(caller, work)

    async def delete(self, caller: Caller, ref: str) -> None:
        """Cancels its builds. Its sandboxes go on as they are."""

        async def work() -> list[Build]:
            template = await self._records.get(caller.owner, ref)
            builds = await self._records.builds(template)
            await self._records.remove(template, [self._records.event("template.deleted", template)])
            for build in builds:
                self._context.tasks.spawn(self._builds.cancel(build.id))
            return builds

        for build in await self._change(caller, work):
            await self._builds.wait(build.id)

    async def tag(self, caller: Caller, target: str, tags: Sequence[str]) -> Template:
        """Give the build that `target` names these tags too."""

        async def work() -> Template:
            ref, tag = split_target(target)
            template = await self._records.get(caller.owner, ref)
            template = replace(template, tags=template.tags | dict.fromkeys(tags, tagged(template, tag)))
            _check_tags(list(template.tags))
            return await self._records.save(template, [self._records.event("template.updated", template)])

        return await self._change(caller, work)

    async def untag(self, caller: Caller, ref: str, tags: Sequence[str]) -> Template:
        async def work() -> Template:
            template = await self._records.get(caller.owner, ref)
            for tag in tags:
                tagged(template, tag)
            template = replace(
                template, tags={tag: id for tag, id in template.tags.items() if tag not in tags}
            )
            return await self._records.save(template, [self._records.event("template.updated", template)])

        return await self._change(caller, work)

    async def build(
        self,
        caller: Caller,
        target: str,
        commission: Commission,
        tags: Sequence[str] = (),
        changes: Changes = _UNCHANGED,
        *,
        queue: bool = False,
    ) -> Build:
        """Start one, and make the template if it is new. Its tags move only when the build is ready.

        With `queue`, a build beyond the quota's `builds` waits for its turn instead of being refused.
        """
        plan = await self._plan(caller, commission)

        async def work() -> Build:
            most = await self._builds.admit(caller.owner, queue=queue)
            template, build = await self._reserve(caller, target, tags, changes)
            return await self._builds.start(template, replace(build, recipe=commission.recipe), plan, most)

        return await self._change(caller, work)

    async def reserve(self, caller: Caller, target: str, tags: Sequence[str], recipe: Recipe) -> Build:
        """For an API that names a build first, with part of its recipe, and later calls `start`."""

        async def work() -> Build:
            check_recipe(recipe, self._context.settings)
            build = replace((await self._reserve(caller, target, tags, _UNCHANGED))[1], recipe=recipe)
            await self._records.save_build(build)
            return build

        return await self._change(caller, work)

    async def start(
        self, caller: Caller, ref: str, id: UUID, commission: Commission, *, queue: bool = False
    ) -> Build:
        plan = await self._plan(caller, commission)

        async def work() -> Build:
            template = await self._records.get(caller.owner, ref)
            if (build := await self._records.build(template, id)).state is not BuildState.WAITING:
                raise Conflict(
                    f"the build is already {build.state}.", code="invalid_state", state=build.state
                )
            most = await self._builds.admit(caller.owner, queue=queue)
            return await self._builds.start(template, replace(build, recipe=commission.recipe), plan, most)

        return await self._change(caller, work)

    async def builds(self, caller: Caller, ref: str) -> list[Build]:
        """Newest first."""
        return (await self._records.builds(await self.get(caller, ref)))[::-1]

    async def latest_states(self, caller: Caller) -> dict[UUID, BuildState]:
        """The state of each template's newest build, by the template's id."""
        rules.permit(caller, Scope.READ)
        return {build.template_id: build.state for build in await self._records.all_builds(caller.owner)}

    async def get_build(self, caller: Caller, ref: str, id: UUID, *, wait: bool = False) -> Build:
        self._context.fleet.need_leader()
        build = await self._records.build(await self.get(caller, ref), id)
        if not wait:
            return build
        await self._builds.wait(id)
        return await self.get_build(caller, ref, id)

    async def outcome(self, build: Build) -> Build:
        """When it has ended. For the caller who started it, and who may lack the scope to read."""
        await self._builds.wait(build.id)
        template = await self._records.get(build.owner, str(build.template_id))
        return await self._records.build(template, build.id)

    async def cancel(self, caller: Caller, ref: str, id: UUID) -> Build:
        async def work() -> Template:
            template = await self._records.get(caller.owner, ref)
            if (build := await self._records.build(template, id)).state is BuildState.WAITING:
                await self._records.save_build(replace(build, state=BuildState.CANCELLED))
            return template

        template = await self._change(caller, work)
        await self._builds.cancel(id)
        return await self._records.build(template, id)

    async def logs(
        self, caller: Caller, ref: str, id: UUID, offset: int, *, follow: bool = False
    ) -> AsyncGenerator[list[LogEntry]]:
        """One batch, which may be empty; or with `follow`, batches until the build has ended."""
        rules.between("offset", offset, 0, 10**9)
        async for batch in self._builds.entries(await self.get_build(caller, ref, id), offset, follow=follow):
            yield batch

    async def _change(self, caller: Caller, work: Callable[[], Awaitable[T]]) -> T:
        async def alone() -> T:
            async with self._records.locks.hold(caller.owner):
                return await work()

        rules.permit(caller, Scope.WRITE)
        self._context.fleet.need_leader()
        return await self._context.tasks.shield(alone())

    async def _plan(self, caller: Caller, commission: Commission) -> Plan:
        rules.permit(caller, Scope.WRITE)
        recipe = commission.recipe
        if recipe.steps or recipe.startup != Startup():
            rules.permit(caller, Scope.EXEC)
        if commission.credential:  # it goes to whichever registry the caller names
            credential_rules.permit(caller)
        check_recipe(recipe, self._context.settings)
        if any(step.kind in _LAYERED for step in recipe.steps):
            self._context.backend.need(Capability.BUILDS)
        if recipe.max_processes is not None:
            self._context.backend.need(Capability.PROCESS_LIMIT)
        if recipe.runtime:
            self._context.backend.check_runtime(recipe.runtime)
        for name in {step.files for step in recipe.steps if step.kind == "copy"}:
            if await self.files.size(replace(caller, scopes=frozenset([Scope.READ])), name) is None:
                message = f"no files were uploaded as {name}. Upload them first."
                raise Invalid(message, code="files_not_found", field="context")
        if not recipe.image and (commission.login or commission.credential):
            raise Invalid(
                "registry is the login for image. Name an image, or leave it out.", field="registry"
            )
        source = await self._sources.planned(caller.owner, recipe, commission.login, commission.credential)
        given = commission.network != PolicyRequest()
        network = await self._network.resolve(caller, commission.network) if given else None
        return Plan(
            source, network, await self._network.resolve(caller, commission.build_network), commission.force
        )

    async def _reserve(
        self, caller: Caller, target: str, tags: Sequence[str], changes: Changes
    ) -> tuple[Template, Build]:
        owner, now = caller.owner, self._context.now()
        name, colon, tag = target.partition(":")
        tags = tuple(dict.fromkeys([tag, *tags] if colon else tags or [DEFAULT_TAG]))
        events = []
        if not (template := await self._records.find(owner, name)):
            check_name(name)
            most = (await self._quotas.for_storage(owner)).templates
            if most is not None and (used := len(await self._records.templates(owner))) >= most:
                message = (
                    f"you may have {most} templates. "
                    "Delete one, or ask the operator to raise `templates` in your quota."
                )
                raise QuotaExceeded(message, resource="templates", limit=most, used=used)
            template = Template(ids.new_id(), owner, name, now, now)
            events = [self._records.event("template.created", template)]
        _check_tags([*{*template.tags, *tags}])
        template = await self._records.save(await self._changed(template, changes), events)
        return template, Build(ids.new_id(), owner, template.id, tags, now)

    async def _changed(self, template: Template, changes: Changes) -> Template:
        given = {name: value for name, value in asdict(changes).items() if value is not None}
        new, most = replace(template, **given), (await self._quotas.for_storage(template.owner)).pool
        rules.text("description", new.description, 1024)
        rules.labels(new.labels)
        rules.between("pool_size", new.pool_size, 0, _MAX_POOL)
        others = sum(it.pool_size for it in await self._records.templates(new.owner) if it.id != new.id)
        if most is not None and new.pool_size > template.pool_size and others + new.pool_size > most:
            message = f"your templates may keep {most} warm sandboxes in all. Lower pool_size."
            raise QuotaExceeded(message, resource="pool", limit=most, used=others)
        return new


def _check_tags(tags: Sequence[str]) -> None:
    rules.between("the number of tags", len(tags), 0, _MAX_TAGS)
    for tag in tags:
        check_word("tags", tag)
