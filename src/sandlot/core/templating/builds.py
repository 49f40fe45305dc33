"""A build's life: started, watched, cancelled, and put under its template's tags."""

import asyncio
import logging
from collections.abc import AsyncGenerator, Awaitable, Callable
from dataclasses import dataclass, field, replace
from uuid import UUID

from sandlot.backends.images import Hold, uninterrupted
from sandlot.core.jobs import Job
from sandlot.core.templating.build_logs import BuildLog
from sandlot.core.templating.builder import Builder, Tools
from sandlot.core.templating.images import Images
from sandlot.core.templating.recipes import overridden
from sandlot.core.templating.shelves import Item, Kind
from sandlot.core.templating.template_records import TemplateRecords
from sandlot.core.tenancy.slots import Slots
from sandlot.model.builds import Build, BuildState, Failure, LogEntry, Product, Template
from sandlot.model.errors import QuotaExceeded, SandlotError
from sandlot.model.identity import Owner
from sandlot.model.images import ImageRequest
from sandlot.model.network import Policy

log = logging.getLogger(__name__)

_INTERRUPTED = Failure("interrupted", "the server ended during the build. Build it again.")


@dataclass(frozen=True, slots=True)
class Source:
    """What a build or a sandbox starts from."""

    product: Product
    sizes: dict[str, int] = field(default_factory=dict)
    hold: Hold | None = None


@dataclass(frozen=True, slots=True)
class Plan:
    source: Callable[[], Awaitable[Source]] | ImageRequest
    network: Policy | None  # for its sandboxes
    build_network: Policy
    force: bool


@dataclass(frozen=True, slots=True)
class _Running:
    owner: Owner
    log: BuildLog
    job: Job


class Builds:
    def __init__(self, tools: Tools, records: TemplateRecords, images: Images) -> None:
        self._tools = tools
        self._context = tools.context
        self._records = records
        self._images = images
        self._running: dict[UUID, _Running] = {}
        self._slots = Slots()

    async def recover(self, template: Template) -> None:
        for build in await self._records.builds(template):
            if build.state is BuildState.BUILDING:
                ended = replace(build, state=BuildState.FAILED, failure=_INTERRUPTED)
                await self._end(template, ended, None)
        await self._records.settle(template)

    async def admit(self, owner: Owner, *, queue: bool) -> int | None:
        """Refuse a build that could not start now, or with `queue` one that the queue has no room for.

        Returns how many builds the owner may run at once.
        """
        quota = await self._tools.admission.quotas.for_storage(owner)
        if (most := quota.builds) is None:
            return None
        used = sum(it.owner == owner for it in self._running.values())
        queued = (quota.templates or 0) if queue and most else 0
        if used >= most + queued:
            message = (
                f"you may have {most} builds under way. Wait for one, cancel it, "
                "or ask the operator to raise `builds` in your quota."
            )
            raise QuotaExceeded(message, resource="builds", limit=most, used=used)
        return most

    async def start(self, template: Template, build: Build, plan: Plan, most: int | None = None) -> Build:
        """Under the owner's lock, after `admit`, which gives `most`."""
        build, build_log = replace(build, state=BuildState.BUILDING), BuildLog(self._context.now)
        event = self._records.event("template.build-started", template, build_id=str(build.id))
        await self._records.save_build(build, [event])
        job = Job(self._context.tasks, self._run(build, plan, build_log, most))
        self._running[build.id] = _Running(build.owner, build_log, job)
        return build

    async def wait(self, id: UUID) -> None:
        if running := self._running.get(id):
            await running.job.ended.wait()

    async def cancel(self, id: UUID) -> None:
        """Not under the owner's lock."""
        if running := self._running.get(id):
            await running.job.cancel()

    async def entries(self, build: Build, offset: int, *, follow: bool) -> AsyncGenerator[list[LogEntry]]:
        if not (running := self._running.get(build.id)):
            yield (await self._records.log(build))[offset:]
            return
        while True:
            grown, last = running.log.grown, build.id not in self._running or not follow
            batch = running.log.entries[offset:]
            offset += len(batch)
            yield batch
            if last:
                return
            await grown.wait()

    async def _run(self, build: Build, plan: Plan, build_log: BuildLog, most: int | None) -> None:
        patience, made, failure = self._context.settings.build_timeout, None, None
        if most is not None and self._slots.count(build.owner) >= most:
            build_log.say(f"Queued: your quota allows {most} builds at once.")
        try:
            async with self._slots.hold(build.owner, most), asyncio.timeout(patience):
                made = await self._make(build, plan, build_log)
        except asyncio.CancelledError:
            cancelled = self._running[build.id].job.cancelled
            failure = Failure("cancelled", "the build was cancelled.") if cancelled else _INTERRUPTED
        except TimeoutError:
            failure = Failure("build_timeout", f"the build took longer than build_timeout, {patience:g} s.")
        except SandlotError as error:
            failure = Failure(error.code, error.message)
        except Exception:
            log.exception("the build %s failed", build.id)
            failure = Failure("internal", "the build failed on an internal error. The server's log has it.")
        try:
            await uninterrupted(self._conclude(build, made, failure, build_log))
        finally:
            del self._running[build.id]
            build_log.wake()

    async def _make(self, build: Build, plan: Plan, build_log: BuildLog) -> Source:
        recipe, build_log.step = build.recipe, 0
        build_log.say(f"FROM {recipe.image or recipe.template or 'base'}")
        if isinstance(plan.source, ImageRequest):
            item, hold = await self._images.fetch(build.owner, plan.source)
            source = Source(Product(item.image), item.sizes, hold)
        else:
            source = await plan.source()
        product = overridden(source.product, recipe, self._context.settings)
        builder = Builder(self._tools, build, product, plan.build_network, build_log)
        await builder.run(force=plan.force)
        image, startup = builder.image, product.startup
        if (startup.start or startup.ready) and not startup.user:  # whichever user a create asks for
            startup = replace(startup, user=image.user, workdir=image.workdir)
        if startup.start and (recipe.steps or recipe.startup.start):
            await builder.rehearse(startup)
        product = replace(product, image=image, startup=startup, network=plan.network or product.network)
        return Source(product, source.sizes | builder.sizes, self._context.backend.images.hold(image.digest))

    async def _conclude(
        self, build: Build, made: Source | None, failure: Failure | None, build_log: BuildLog
    ) -> None:
        async with self._records.locks.hold(build.owner):
            if not (template := await self._records.find(build.owner, str(build.template_id))):
                return
            if made:
                now, image = self._context.now(), made.product.image
                try:
                    await self._tools.shelves.put(
                        Item(build.owner, Kind.BUILD, str(build.id), image, made.sizes, now, now, pinned=True)
                    )
                except QuotaExceeded as error:
                    failure = Failure(error.code, error.message)
                else:
                    build = replace(build, state=BuildState.READY, product=made.product)
                    template = replace(template, tags=template.tags | dict.fromkeys(build.tags, build.id))
                    build_log.say("Ready.")
            if failure:
                state = BuildState.CANCELLED if failure.code == "cancelled" else BuildState.FAILED
                where = f"step {build_log.step}: " if build_log.step else ""
                failure = Failure(failure.code, where + failure.message, build_log.step)
                build = replace(build, state=state, failure=failure)
                build_log.say(failure.message, "error")
            await self._end(template, build, build_log.entries)
            await self._records.save(template)

    async def _end(self, template: Template, build: Build, entries: list[LogEntry] | None) -> None:
        event = self._records.event(f"template.build-{build.state}", template, build_id=str(build.id))
        await self._records.save_build(replace(build, ended_at=self._context.now()), [event], entries)
