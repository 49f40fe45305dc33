"""From a template's name to what it stands for: a tenant's own, a built-in one, or `base`."""

from collections.abc import Awaitable, Callable
from dataclasses import replace
from uuid import UUID

from sandlot.backends.interface import Capability
from sandlot.core.context import Context
from sandlot.core.templating.builds import Builds, Plan, Source
from sandlot.core.templating.builtin_templates import BUILTIN, BUILTINS, builtin_name
from sandlot.core.templating.images import read_request
from sandlot.core.templating.shelves import Kind, Shelves
from sandlot.core.templating.template_records import TemplateRecords
from sandlot.core.traffic.network import Network
from sandlot.model import ids
from sandlot.model.builds import DEFAULT_TAG, Build, BuildState, Product, Recipe, Template
from sandlot.model.errors import Invalid, NotFound, Unavailable, Unsupported, suggest
from sandlot.model.identity import Caller, Owner
from sandlot.model.images import ImageRequest, Login
from sandlot.model.network import PolicyRequest


def split_target(target: str) -> tuple[str, str]:
    ref, colon, tag = target.partition(":")
    return ref, tag if colon else DEFAULT_TAG


def tagged(template: Template, tag: str) -> UUID:
    """The build that has this tag. The id of a build that has any tag also names it."""
    if tag not in template.tags:
        if by_id := next((id for id in template.tags.values() if str(id) == tag), None):
            return by_id
        advice = (
            suggest(tag[:128], template.tags)
            if template.tags
            else "Wait for its build, or see why it failed."
        )
        raise NotFound(
            f"{template.name} has no ready build tagged {tag[:128]!r}. {advice}", code="tag_not_found"
        )
    return template.tags[tag]


class Sources:
    def __init__(
        self, context: Context, records: TemplateRecords, builds: Builds, shelves: Shelves, network: Network
    ) -> None:
        self._context = context
        self._records = records
        self._builds = builds
        self._shelves = shelves
        self._network = network

    async def resolve(self, owner: Owner, target: str) -> tuple[str, Source]:
        """Its name, and its source. A built-in one is built first if need be."""
        ref, tag = split_target(target)
        if (ref, tag) == ("base", DEFAULT_TAG):
            return ref, Source(Product(self._context.backend.images.base))
        if name := await self._builtin(owner, target):
            await self._provide(name)
            return name, Source((source := (await self._own(BUILTIN, name, tag))[1]).product, {}, source.hold)
        return await self._own(owner, ref, tag)

    async def planned(
        self, owner: Owner, recipe: Recipe, login: Login | None = None, credential: str | None = None
    ) -> Callable[[], Awaitable[Source]] | ImageRequest:
        """How a build gets what it starts from. What is quick to check is checked now."""
        if recipe.image:
            read_request(request := ImageRequest(recipe.image, login, credential))
            return request
        target = recipe.template or "base"
        found = None if await self._builtin(owner, target) else await self.resolve(owner, target)

        async def source() -> Source:
            return (found or await self.resolve(owner, target))[1]

        return source

    async def _builtin(self, owner: Owner, target: str) -> str | None:
        ref, tag = split_target(target)
        name = builtin_name(ref) if tag == DEFAULT_TAG else None
        return name if name and (owner == BUILTIN or not await self._records.find(owner, ref)) else None

    async def _own(self, owner: Owner, ref: str, tag: str) -> tuple[str, Source]:
        try:
            async with self._records.locks.hold(owner):
                template = await self._records.get(owner, ref)
                build = await self._records.build(template, tagged(template, tag))
                found = await self._shelves.use(owner, Kind.BUILD, str(build.id))
        except NotFound as error:
            self._context.fleet.need_leader()  # which may have built it this moment
            raise Invalid(error.message, code="unknown_template", field="template") from None
        if not (found and build.product):
            self._context.fleet.need_leader()
        assert found and build.product
        return template.name, Source(build.product, found[0].sizes, found[1])

    async def _provide(self, name: str) -> None:
        template, build = await self._context.tasks.shield(self._current_build(name))
        await self._builds.wait(build.id)
        if failure := (await self._records.build(template, build.id)).failure:
            message = f"the built-in template {name} could not be built: {failure.message}"
            raise Unavailable(message, code="template_unavailable")

    def _recipe(self, name: str) -> Recipe:
        backend, recipe = self._context.backend, BUILTINS[name].recipe
        if image := backend.images.prebuilt(name):
            return replace(recipe, image=image, template="", steps=())
        if Capability.BUILDS not in backend.capabilities:
            raise Unsupported(
                f"this backend cannot build {name}. Ask the operator to name its image in pod_templates.",
                capability=Capability.BUILDS.value,
            )
        return recipe

    async def _current_build(self, name: str) -> tuple[Template, Build]:
        """Ready, or under way."""
        recipe, now, fleet = self._recipe(name), self._context.now(), self._context.fleet
        async with self._records.locks.hold(BUILTIN):
            template = await self._records.find(BUILTIN, name)
            for build in await self._records.builds(template) if template else ():
                under_way = build.state is BuildState.BUILDING and fleet.leading
                if template and (under_way or build.id in template.tags.values()) and build.recipe == recipe:
                    return template, build
            fleet.need_leader()
            template = template or await self._records.save(Template(ids.new_id(), BUILTIN, name, now, now))
            policy = await self._network.resolve(Caller(BUILTIN), PolicyRequest())

            async def source() -> Source:  # not now, as it takes this lock
                return (await self.resolve(BUILTIN, recipe.template or "base"))[1]

            plan = Plan(ImageRequest(recipe.image) if recipe.image else source, None, policy, force=False)
            build = Build(ids.new_id(), BUILTIN, template.id, (DEFAULT_TAG,), now, recipe=recipe)
            return template, await self._builds.start(template, build, plan)
