"""Each tenant's templates. A `ref` is a name or an id, and a `target` is a ref that may end in `:tag`."""

from collections.abc import AsyncGenerator, Awaitable, Callable, Sequence
from dataclasses import asdict, replace
from typing import TypeVar
from uuid import UUID

from sandlot.backends.interface import Capability
from sandlot.core.context import Context
from sandlot.core.images.build_files import BuildFiles
from sandlot.core.images.builder import BuildServices
from sandlot.core.images.builds import BuildPlan, Builds
from sandlot.core.images.builtin_templates import BUILTINS, builtin_name
from sandlot.core.images.builtin_templates.react import WEB_APP
from sandlot.core.images.images import Images, PullStatus
from sandlot.core.images.recipes import check_recipe
from sandlot.core.images.template_records import TemplateRecords
from sandlot.core.images.template_resolver import TemplateResolver
from sandlot.core.network.egress import EgressPolicies
from sandlot.core.pools.local_pools import Pools
from sandlot.core.quotas.admission import Admission
from sandlot.core.sandboxes.origins import SandboxOrigin
from sandlot.model import ids, validation
from sandlot.model.builds import (
    DEFAULT_TAG,
    Build,
    BuildRequest,
    BuildState,
    LogEntry,
    Recipe,
    Template,
    TemplateUpdate,
)
from sandlot.model.credentials import require_scopes
from sandlot.model.errors import Conflict, Invalid, QuotaExceeded
from sandlot.model.identity import Caller, Scope
from sandlot.model.images import ImageRequest
from sandlot.model.network import PolicyRequest
from sandlot.model.template_names import check_identifier, check_name, resolve_tag, split_target
from sandlot.model.templates import Startup

__all__ = ["BUILTINS", "WEB_APP", "PullStatus", "Templates", "builtin_name"]

T = TypeVar("T")

_MAX_TAGS = 100
_MAX_POOL = 1000
_LAYER_STEP_KINDS = ("run", "copy", "workdir")  # the steps that change files


_UNCHANGED = TemplateUpdate()


class Templates:
    def __init__(
        self,
        context: Context,
        admission: Admission,
        images: Images,
        pools: Pools,
        network: EgressPolicies,
    ) -> None:
        self._context = context
        self._quotas = admission.quotas
        self._images = images
        self._network = network
        self._records = records = TemplateRecords(context, images.image_refs, pools)
        self._builds = Builds(BuildServices(context, admission, network, images.image_refs), records, images)
        self._resolver = TemplateResolver(context, records, self._builds, images.image_refs, network)
        self.files = BuildFiles(context, images)

    async def open(self) -> None:
        """Recover interrupted builds. Call it after sandbox recovery."""
        for template in await self._records.load_all():
            await self._builds.recover(template)

    async def resolve_origin(
        self, caller: Caller, template: str | None, image: ImageRequest | None
    ) -> SandboxOrigin:
        if image:
            return await self._images.resolve_origin(caller, image)
        name, source = await self._resolver.resolve(caller.owner, template or "base")
        product = source.product
        return SandboxOrigin(
            product.image,
            hold=source.hold,
            template=name,
            disk_mb=product.disk_mb,
            limits=product.limits,
            network=product.network,
            startup=product.startup,
        )

    async def all(self, caller: Caller) -> list[Template]:
        validation.require_scope(caller, Scope.READ)
        return await self._records.list_templates(caller.owner)

    async def get(self, caller: Caller, ref: str) -> Template:
        validation.require_scope(caller, Scope.READ)
        return await self._records.get(caller.owner, ref)

    async def update(self, caller: Caller, ref: str, changes: TemplateUpdate) -> Template:
        async def work() -> Template:
            template = await self._apply_update(await self._records.get(caller.owner, ref), changes)
            return await self._records.save(template, [self._records.event("template.updated", template)])

        return await self._change(caller, work)

    async def delete(self, caller: Caller, ref: str) -> None:
        """Delete a template and cancel its builds. Its sandboxes are not affected."""

        async def work() -> list[Build]:
            template = await self._records.get(caller.owner, ref)
            builds = await self._records.list_builds(template)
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
            template = replace(template, tags=template.tags | dict.fromkeys(tags, resolve_tag(template, tag)))
            _check_tags(list(template.tags))
            return await self._records.save(template, [self._records.event("template.updated", template)])

        return await self._change(caller, work)

    async def untag(self, caller: Caller, ref: str, tags: Sequence[str]) -> Template:
        async def work() -> Template:
            template = await self._records.get(caller.owner, ref)
            for tag in tags:
                resolve_tag(template, tag)
            template = replace(
                template, tags={tag: id for tag, id in template.tags.items() if tag not in tags}
            )
            return await self._records.save(template, [self._records.event("template.updated", template)])

        return await self._change(caller, work)

    async def build(
        self,
        caller: Caller,
        target: str,
        build_request: BuildRequest,
        tags: Sequence[str] = (),
        changes: TemplateUpdate = _UNCHANGED,
        *,
        queue: bool = False,
    ) -> Build:
        """Start a build, creating the template if it is new.

        The tags move only when the build is ready. With `queue`, a build beyond the `builds` quota waits
        instead of failing.
        """
        plan = await self._plan(caller, build_request)

        async def work() -> Build:
            maximum = await self._builds.admit(caller.owner, queue=queue)
            template, build = await self._reserve(caller, target, tags, changes)
            return await self._builds.start(
                template, replace(build, recipe=build_request.recipe), plan, maximum
            )

        return await self._change(caller, work)

    async def reserve(self, caller: Caller, target: str, tags: Sequence[str], recipe: Recipe) -> Build:
        """Create a waiting build with a partial recipe, for an API that calls `start` later."""

        async def work() -> Build:
            check_recipe(recipe, self._context.settings)
            build = replace((await self._reserve(caller, target, tags, _UNCHANGED))[1], recipe=recipe)
            await self._records.save_build(build)
            return build

        return await self._change(caller, work)

    async def start(
        self, caller: Caller, ref: str, id: UUID, build_request: BuildRequest, *, queue: bool = False
    ) -> Build:
        plan = await self._plan(caller, build_request)

        async def work() -> Build:
            template = await self._records.get(caller.owner, ref)
            if (build := await self._records.get_build(template, id)).state is not BuildState.WAITING:
                raise Conflict(
                    f"the build is already {build.state}.", code="invalid_state", state=build.state
                )
            maximum = await self._builds.admit(caller.owner, queue=queue)
            return await self._builds.start(
                template, replace(build, recipe=build_request.recipe), plan, maximum
            )

        return await self._change(caller, work)

    async def list_builds(self, caller: Caller, ref: str) -> list[Build]:
        """Newest first."""
        return (await self._records.list_builds(await self.get(caller, ref)))[::-1]

    async def latest_states(self, caller: Caller) -> dict[UUID, BuildState]:
        """The state of each template's newest build, by the template's id."""
        validation.require_scope(caller, Scope.READ)
        return {build.template_id: build.state for build in await self._records.all_builds(caller.owner)}

    async def get_build(self, caller: Caller, ref: str, id: UUID, *, wait: bool = False) -> Build:
        self._context.coordinator.require_leader()
        build = await self._records.get_build(await self.get(caller, ref), id)
        if not wait:
            return build
        await self._builds.wait(id)
        return await self.get_build(caller, ref, id)

    async def wait_for_build(self, build: Build) -> Build:
        """Wait for a build to end.

        There is no scope check: the caller started it, and may lack the read scope.
        """
        await self._builds.wait(build.id)
        template = await self._records.get(build.owner, str(build.template_id))
        return await self._records.get_build(template, build.id)

    async def cancel(self, caller: Caller, ref: str, id: UUID) -> Build:
        async def work() -> Template:
            template = await self._records.get(caller.owner, ref)
            if (build := await self._records.get_build(template, id)).state is BuildState.WAITING:
                await self._records.save_build(replace(build, state=BuildState.CANCELLED))
            return template

        template = await self._change(caller, work)
        await self._builds.cancel(id)
        return await self._records.get_build(template, id)

    async def logs(
        self, caller: Caller, ref: str, id: UUID, offset: int, *, follow: bool = False
    ) -> AsyncGenerator[list[LogEntry]]:
        """Yield one batch of log entries, which may be empty.

        With `follow`, continue until the build ends.
        """
        validation.check_range("offset", offset, 0, 10**9)
        async for batch in self._builds.log_entries(
            await self.get_build(caller, ref, id), offset, follow=follow
        ):
            yield batch

    async def _change(self, caller: Caller, work: Callable[[], Awaitable[T]]) -> T:
        async def run_locked() -> T:
            async with self._records.locks.hold(caller.owner):
                return await work()

        validation.require_scope(caller, Scope.WRITE)
        self._context.coordinator.require_leader()
        return await self._context.tasks.shield(run_locked())

    async def _plan(self, caller: Caller, build_request: BuildRequest) -> BuildPlan:
        validation.require_scope(caller, Scope.WRITE)
        recipe = build_request.recipe
        if recipe.steps or recipe.startup != Startup():
            validation.require_scope(caller, Scope.EXEC)
        if build_request.credential:  # it is sent to any registry that the caller names
            require_scopes(caller)
        check_recipe(recipe, self._context.settings)
        if any(step.kind in _LAYER_STEP_KINDS for step in recipe.steps):
            self._context.backend.require_capability(Capability.BUILDS)
        if recipe.max_processes is not None:
            self._context.backend.require_capability(Capability.PROCESS_LIMIT)
        if recipe.runtime:
            self._context.backend.check_runtime(recipe.runtime)
        for name in {step.files for step in recipe.steps if step.kind == "copy"}:
            if await self.files.size(replace(caller, scopes=frozenset([Scope.READ])), name) is None:
                message = f"no files were uploaded as {name}. Upload them first."
                raise Invalid(message, code="files_not_found", field="context")
        if not recipe.image and (build_request.login or build_request.credential):
            raise Invalid(
                "registry is the login for image. Name an image, or leave it out.", field="registry"
            )
        source = await self._resolver.plan_source(
            caller.owner, recipe, build_request.login, build_request.credential
        )
        given = build_request.network != PolicyRequest()
        network = await self._network.resolve(caller, build_request.network) if given else None
        return BuildPlan(
            source,
            network,
            await self._network.resolve(caller, build_request.build_network),
            build_request.force,
        )

    async def _reserve(
        self, caller: Caller, target: str, tags: Sequence[str], changes: TemplateUpdate
    ) -> tuple[Template, Build]:
        owner, now = caller.owner, self._context.now()
        name, colon, tag = target.partition(":")
        tags = tuple(dict.fromkeys([tag, *tags] if colon else tags or [DEFAULT_TAG]))
        events = []
        if not (template := await self._records.find(owner, name)):
            check_name(name)
            maximum = (await self._quotas.for_storage(owner)).templates
            if maximum is not None and (used := len(await self._records.list_templates(owner))) >= maximum:
                message = (
                    f"you may have {maximum} templates. "
                    "Delete one, or ask the operator to raise `templates` in your quota."
                )
                raise QuotaExceeded(message, resource="templates", limit=maximum, used=used)
            template = Template(ids.new_id(), owner, name, now, now)
            events = [self._records.event("template.created", template)]
        _check_tags([*{*template.tags, *tags}])
        template = await self._records.save(await self._apply_update(template, changes), events)
        return template, Build(ids.new_id(), owner, template.id, tags, now)

    async def _apply_update(self, template: Template, changes: TemplateUpdate) -> Template:
        given = {name: value for name, value in asdict(changes).items() if value is not None}
        new, maximum = replace(template, **given), (await self._quotas.for_storage(template.owner)).pool
        validation.check_text("description", new.description, 1024)
        validation.check_labels(new.labels)
        validation.check_range("pool_size", new.pool_size, 0, _MAX_POOL)
        others = sum(it.pool_size for it in await self._records.list_templates(new.owner) if it.id != new.id)
        if maximum is not None and new.pool_size > template.pool_size and others + new.pool_size > maximum:
            message = f"your templates may keep {maximum} warm sandboxes in all. Lower pool_size."
            raise QuotaExceeded(message, resource="pool", limit=maximum, used=others)
        return new


def _check_tags(tags: Sequence[str]) -> None:
    validation.check_range("the number of tags", len(tags), 0, _MAX_TAGS)
    for tag in tags:
        check_identifier("tags", tag)
