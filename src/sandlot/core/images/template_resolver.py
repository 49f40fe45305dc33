"""Resolves a template name to a tenant's own template, a built-in template, or `base`."""

from collections.abc import Awaitable, Callable
from dataclasses import replace

from sandlot.backends.interface import Capability
from sandlot.core.context import Context
from sandlot.core.images.builds import BuildPlan, Builds, BuildSource
from sandlot.core.images.builtin_templates import BUILTIN, BUILTINS, builtin_name
from sandlot.core.images.images import parse_image_request
from sandlot.core.images.references import ImageKind, ImageReferences
from sandlot.core.images.template_records import TemplateRecords
from sandlot.core.network.egress import EgressPolicies
from sandlot.model import ids
from sandlot.model.builds import DEFAULT_TAG, Build, BuildOutput, BuildState, Recipe, Template
from sandlot.model.errors import Invalid, NotFound, Unavailable, Unsupported
from sandlot.model.identity import Caller, Owner
from sandlot.model.images import ImageRequest, Login
from sandlot.model.network import PolicyRequest
from sandlot.model.template_names import split_target


class TemplateResolver:
    def __init__(
        self,
        context: Context,
        records: TemplateRecords,
        builds: Builds,
        image_refs: ImageReferences,
        network: EgressPolicies,
    ) -> None:
        self._context = context
        self._records = records
        self._builds = builds
        self._image_refs = image_refs
        self._network = network

    async def resolve(self, owner: Owner, target: str) -> tuple[str, BuildSource]:
        """Return the template's name and source. A built-in template is built first if necessary."""
        ref, tag = split_target(target)
        if (ref, tag) == ("base", DEFAULT_TAG):
            return ref, BuildSource(BuildOutput(self._context.backend.images.base))
        if name := await self._builtin_name(owner, target):
            await self._ensure_builtin_built(name)
            return name, BuildSource(
                (source := (await self._resolve_owned(BUILTIN, name, tag))[1]).product, {}, source.hold
            )
        return await self._resolve_owned(owner, ref, tag)

    async def plan_source(
        self, owner: Owner, recipe: Recipe, login: Login | None = None, credential: str | None = None
    ) -> Callable[[], Awaitable[BuildSource]] | ImageRequest:
        """Return how a build gets its source. Quick checks are done now, so that they fail early."""
        if recipe.image:
            parse_image_request(request := ImageRequest(recipe.image, login, credential))
            return request
        target = recipe.template or "base"
        found = None if await self._builtin_name(owner, target) else await self.resolve(owner, target)

        async def source() -> BuildSource:
            return (found or await self.resolve(owner, target))[1]

        return source

    async def _builtin_name(self, owner: Owner, target: str) -> str | None:
        ref, tag = split_target(target)
        name = builtin_name(ref) if tag == DEFAULT_TAG else None
        return name if name and (owner == BUILTIN or not await self._records.find(owner, ref)) else None

    async def _resolve_owned(self, owner: Owner, ref: str, tag: str) -> tuple[str, BuildSource]:
        try:
            async with self._records.locks.hold(owner):
                template = await self._records.get(owner, ref)
                build = await self._records.resolve_build(template, tag)
                found = await self._image_refs.acquire(owner, ImageKind.BUILD, str(build.id))
        except NotFound as error:
            self._context.coordinator.require_leader()  # the leader may have just built it
            raise Invalid(error.message, code="unknown_template", field="template") from None
        if not (found and build.product):
            self._context.coordinator.require_leader()
        assert found and build.product
        return template.name, BuildSource(build.product, found[0].sizes, found[1])

    async def _ensure_builtin_built(self, name: str) -> None:
        template, build = await self._context.tasks.shield(self._current_build(name))
        await self._builds.wait(build.id)
        if failure := (await self._records.get_build(template, build.id)).failure:
            message = f"the built-in template {name} could not be built: {failure.message}"
            raise Unavailable(message, code="template_unavailable")

    def _builtin_recipe(self, name: str) -> Recipe:
        backend, recipe = self._context.backend, BUILTINS[name].recipe
        if image := backend.images.prebuilt_image(name):
            return replace(recipe, image=image, template="", steps=())
        if Capability.BUILDS not in backend.capabilities:
            raise Unsupported(
                f"this backend cannot build {name}. Ask the operator to name its image in pod_templates.",
                capability=Capability.BUILDS.value,
            )
        return recipe

    async def _current_build(self, name: str) -> tuple[Template, Build]:
        """Return a ready or running build of a built-in template's current recipe, starting one if needed."""
        recipe, now, coordinator = self._builtin_recipe(name), self._context.now(), self._context.coordinator
        async with self._records.locks.hold(BUILTIN):
            template = await self._records.find(BUILTIN, name)
            for build in await self._records.list_builds(template) if template else ():
                in_progress = build.state is BuildState.BUILDING and coordinator.is_leader
                if (
                    template
                    and (in_progress or build.id in template.tags.values())
                    and build.recipe == recipe
                ):
                    return template, build
            coordinator.require_leader()
            template = template or await self._records.save(Template(ids.new_id(), BUILTIN, name, now, now))
            policy = await self._network.resolve(Caller(BUILTIN), PolicyRequest())

            async def source() -> BuildSource:  # deferred, because it takes the lock that is held here
                return (await self.resolve(BUILTIN, recipe.template or "base"))[1]

            plan = BuildPlan(
                ImageRequest(recipe.image) if recipe.image else source, None, policy, force=False
            )
            build = Build(ids.new_id(), BUILTIN, template.id, (DEFAULT_TAG,), now, recipe=recipe)
            return template, await self._builds.start(template, build, plan)
