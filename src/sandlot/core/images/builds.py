"""The build lifecycle: starting, following, cancelling and tagging builds."""

import asyncio
import logging
from collections.abc import AsyncGenerator, Awaitable, Callable
from dataclasses import dataclass, field, replace
from uuid import UUID

from sandlot.backends.images import ImageHold, run_shielded
from sandlot.core.images.build_logs import BuildLog
from sandlot.core.images.builder import Builder, BuildServices
from sandlot.core.images.images import Images
from sandlot.core.images.recipes import apply_recipe_overrides
from sandlot.core.images.references import ImageKind, ImageRecord
from sandlot.core.images.template_records import TemplateRecords
from sandlot.core.jobs import Job
from sandlot.core.quotas.slots import ConcurrencyLimiter
from sandlot.model.builds import Build, BuildOutput, BuildState, Failure, LogEntry, Template
from sandlot.model.errors import QuotaExceeded, SandlotError
from sandlot.model.identity import Owner
from sandlot.model.images import ImageRequest
from sandlot.model.network import Policy

log = logging.getLogger(__name__)

_INTERRUPTED = Failure("interrupted", "the server ended during the build. Build it again.")


@dataclass(frozen=True, slots=True)
class BuildSource:
    """The image and defaults that a build or a sandbox starts from."""

    product: BuildOutput
    sizes: dict[str, int] = field(default_factory=dict)
    hold: ImageHold | None = None


@dataclass(frozen=True, slots=True)
class BuildPlan:
    source: Callable[[], Awaitable[BuildSource]] | ImageRequest
    network: Policy | None  # for its sandboxes
    build_network: Policy
    force: bool


@dataclass(frozen=True, slots=True)
class _RunningBuild:
    owner: Owner
    log: BuildLog
    job: Job


class Builds:
    def __init__(self, services: BuildServices, records: TemplateRecords, images: Images) -> None:
        self._services = services
        self._context = services.context
        self._records = records
        self._images = images
        self._running: dict[UUID, _RunningBuild] = {}
        self._slots = ConcurrencyLimiter()

    async def recover(self, template: Template) -> None:
        for build in await self._records.list_builds(template):
            if build.state is BuildState.BUILDING:
                ended = replace(build, state=BuildState.FAILED, failure=_INTERRUPTED)
                await self._save_ended(template, ended, None)
        await self._records.reconcile(template)

    async def admit(self, owner: Owner, *, queue: bool) -> int | None:
        """Check the owner's quota, and return how many builds they may run at once.

        Raises if the build cannot start now or, with `queue`, if the queue is full.
        """
        quota = await self._services.admission.quotas.for_storage(owner)
        if (maximum := quota.builds) is None:
            return None
        used = sum(it.owner == owner for it in self._running.values())
        queued = (quota.templates or 0) if queue and maximum else 0
        if used >= maximum + queued:
            message = (
                f"you may have {maximum} builds under way. Wait for one, cancel it, "
                "or ask the operator to raise `builds` in your quota."
            )
            raise QuotaExceeded(message, resource="builds", limit=maximum, used=used)
        return maximum

    async def start(
        self, template: Template, build: Build, plan: BuildPlan, maximum: int | None = None
    ) -> Build:
        """Start a build. Call it under the owner's lock, with the `maximum` that `admit` returned."""
        build, build_log = replace(build, state=BuildState.BUILDING), BuildLog(self._context.now)
        event = self._records.event("template.build-started", template, build_id=str(build.id))
        await self._records.save_build(build, [event])
        job = Job(self._context.tasks, self._run(build, plan, build_log, maximum))
        self._running[build.id] = _RunningBuild(build.owner, build_log, job)
        return build

    async def wait(self, id: UUID) -> None:
        if running := self._running.get(id):
            await running.job.ended.wait()

    async def cancel(self, id: UUID) -> None:
        """Cancel a build and wait for it. The caller must not hold the owner's lock."""
        if running := self._running.get(id):
            await running.job.cancel()

    async def log_entries(self, build: Build, offset: int, *, follow: bool) -> AsyncGenerator[list[LogEntry]]:
        if not (running := self._running.get(build.id)):
            yield (await self._records.get_log(build))[offset:]
            return
        while True:
            changed, last = running.log.changed, build.id not in self._running or not follow
            batch = running.log.entries[offset:]
            offset += len(batch)
            yield batch
            if last:
                return
            await changed.wait()

    async def _run(self, build: Build, plan: BuildPlan, build_log: BuildLog, maximum: int | None) -> None:
        timeout, result, failure = self._context.settings.build_timeout, None, None
        if maximum is not None and self._slots.count(build.owner) >= maximum:
            build_log.append(f"Queued: your quota allows {maximum} builds at once.")
        try:
            async with self._slots.hold(build.owner, maximum), asyncio.timeout(timeout):
                result = await self._build_image(build, plan, build_log)
        except asyncio.CancelledError:
            cancelled = self._running[build.id].job.cancelled
            failure = Failure("cancelled", "the build was cancelled.") if cancelled else _INTERRUPTED
        except TimeoutError:
            failure = Failure("build_timeout", f"the build took longer than build_timeout, {timeout:g} s.")
        except SandlotError as error:
            failure = Failure(error.code, error.message)
        except Exception:
            log.exception("the build %s failed", build.id)
            failure = Failure("internal", "the build failed with an internal error. See the server's log.")
        try:
            await run_shielded(self._finish(build, result, failure, build_log))
        finally:
            del self._running[build.id]
            build_log.notify_readers()

    async def _build_image(self, build: Build, plan: BuildPlan, build_log: BuildLog) -> BuildSource:
        recipe, build_log.step = build.recipe, 0
        build_log.append(f"FROM {recipe.image or recipe.template or 'base'}")
        if isinstance(plan.source, ImageRequest):
            item, hold = await self._images.fetch(build.owner, plan.source)
            source = BuildSource(BuildOutput(item.image), item.sizes, hold)
        else:
            source = await plan.source()
        product = apply_recipe_overrides(source.product, recipe, self._context.settings)
        builder = Builder(self._services, build, product, plan.build_network, build_log)
        await builder.run(force=plan.force)
        image, startup = builder.image, product.startup
        # Use the image's user, even if a create request names another.
        if (startup.start or startup.ready) and not startup.user:
            startup = replace(startup, user=image.user, workdir=image.workdir)
        if startup.start and (recipe.steps or recipe.startup.start):
            await builder.try_start_command(startup)
        product = replace(product, image=image, startup=startup, network=plan.network or product.network)
        return BuildSource(
            product, source.sizes | builder.sizes, self._context.backend.images.hold(image.digest)
        )

    async def _finish(
        self, build: Build, result: BuildSource | None, failure: Failure | None, build_log: BuildLog
    ) -> None:
        async with self._records.locks.hold(build.owner):
            if not (template := await self._records.find(build.owner, str(build.template_id))):
                return
            if result:
                now, image = self._context.now(), result.product.image
                try:
                    await self._services.image_refs.put(
                        ImageRecord(
                            build.owner,
                            ImageKind.BUILD,
                            str(build.id),
                            image,
                            result.sizes,
                            now,
                            now,
                            pinned=True,
                        )
                    )
                except QuotaExceeded as error:
                    failure = Failure(error.code, error.message)
                else:
                    build = replace(build, state=BuildState.READY, product=result.product)
                    template = replace(template, tags=template.tags | dict.fromkeys(build.tags, build.id))
                    build_log.append("Ready.")
            if failure:
                state = BuildState.CANCELLED if failure.code == "cancelled" else BuildState.FAILED
                prefix = f"step {build_log.step}: " if build_log.step else ""
                failure = Failure(failure.code, prefix + failure.message, build_log.step)
                build = replace(build, state=state, failure=failure)
                build_log.append(failure.message, "error")
            await self._save_ended(template, build, build_log.entries)
            await self._records.save(template)

    async def _save_ended(self, template: Template, build: Build, entries: list[LogEntry] | None) -> None:
        event = self._records.event(f"template.build-{build.state}", template, build_id=str(build.id))
        await self._records.save_build(replace(build, ended_at=self._context.now()), [event], entries)
