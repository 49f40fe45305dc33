"""Each tenant's OCI images. A tenant must pull or import an image itself, even if another tenant has it."""

import asyncio
import copy
import logging
from collections.abc import AsyncIterable, AsyncIterator
from contextlib import asynccontextmanager
from dataclasses import dataclass, field, replace

from sandlot.backends.images import ImageHold, RemoteImage, StoredImage, run_shielded
from sandlot.backends.interface import Capability
from sandlot.core.context import Context
from sandlot.core.credentials.service import Credentials
from sandlot.core.images.references import ImageKind, ImageRecord, ImageReferences
from sandlot.core.images.registries import Registries
from sandlot.core.jobs import Job
from sandlot.core.quotas.admission import Admission
from sandlot.core.quotas.slots import ConcurrencyLimiter
from sandlot.core.sandboxes.origins import SandboxOrigin
from sandlot.model import validation
from sandlot.model.credentials import require_scopes
from sandlot.model.errors import (
    Conflict,
    Forbidden,
    Invalid,
    NotFound,
    QuotaExceeded,
    SandboxFault,
    SandlotError,
)
from sandlot.model.events import Event
from sandlot.model.identity import Caller, Owner, Scope
from sandlot.model.images import ImageReference, ImageRequest, Login, Progress
from sandlot.model.sandbox import Image, Sandbox

log = logging.getLogger(__name__)

_MAX_FAILED_PULLS = 20  # for each tenant
_MAX_QUEUED = 1000  # pulls and uploads, for each tenant


@dataclass(eq=False, slots=True)
class Pull:
    """An image pull, shared by an owner's callers who request the same image with the same login."""

    owner: Owner
    reference: ImageReference
    login: Login | None
    queue: bool  # a create or build needs it, so it queues instead of failing on the quota
    job: Job = field(init=False)
    progress: Progress = field(default_factory=Progress)
    pinned: bool = False  # requested explicitly, so it continues with no waiters
    waiters: int = 0
    error: SandlotError | None = None


@dataclass(frozen=True, slots=True)
class PullStatus:
    reference: str
    item: ImageRecord | None
    pull: Pull | None  # in progress, or failed


class Images:
    def __init__(self, context: Context, admission: Admission, credentials: Credentials) -> None:
        self._context = context
        self._credentials = credentials
        self._registries = Registries(context.settings)
        self.image_refs = ImageReferences(context, admission)
        self._pulls: list[Pull] = []
        self._quotas = admission.quotas
        self._transfers = ConcurrencyLimiter()

    async def open(self) -> None:
        """Start garbage collection. Call it after recovery."""
        self.image_refs.start()

    async def resolve_origin(self, caller: Caller, request: ImageRequest) -> SandboxOrigin:
        _require_scopes(caller, request)
        owner, reference = caller.owner, parse_image_request(request)
        if found := await self.image_refs.acquire(owner, ImageKind.IMAGE, str(reference)):
            return SandboxOrigin(found[0].image, hold=found[1], image_reference=request.reference)
        self._registries.check_allowed(owner, reference)
        return SandboxOrigin(pull=request, image_reference=request.reference)

    async def fetch_for_sandbox(self, sandbox: Sandbox, request: ImageRequest) -> Image:
        """Fetch the image for a sandbox that is being created. This may be cancelled."""
        item, hold = await self.fetch(sandbox.owner, request)
        if create := asyncio.current_task():
            # Hold the image until the create ends and its machine uses it.
            create.add_done_callback(lambda _: hold)
        return item.image

    async def fetch(self, owner: Owner, request: ImageRequest) -> tuple[ImageRecord, ImageHold]:
        """Return the owner's stored image, or pull it. The pull is cancelled when its last waiter leaves."""
        name = str(parse_image_request(request))
        if found := await self.image_refs.acquire(owner, ImageKind.IMAGE, name):
            return found
        await self._wait(await self._start_pull(owner, request, queue=True))
        if not (found := await self.image_refs.acquire(owner, ImageKind.IMAGE, name)):
            raise _cancelled()
        return found

    async def pull(self, caller: Caller, request: ImageRequest, *, wait: bool = True) -> PullStatus:
        """Pull an image even if it is already stored, and keep it until it is deleted."""
        self._context.coordinator.require_leader()
        _require_scopes(caller, request)
        pull = await self._start_pull(caller.owner, request, queue=False)
        pull.pinned = True
        if wait:
            await self._wait(pull)
        return await self._pull_status(caller.owner, str(pull.reference))

    async def load(self, caller: Caller, reference: str, archive: AsyncIterable[bytes]) -> PullStatus:
        validation.require_scope(caller, Scope.WRITE)
        self._context.backend.require_capability(Capability.IMAGE_UPLOADS)
        if not (self._context.settings.image_imports or caller.is_operator):
            raise Forbidden("the operator has turned image_imports off. Pull the image from a registry.")
        name = ImageReference.parse(reference)
        if name.version.startswith("@"):
            raise Invalid("an imported image is named by a tag, and not by a digest.", field="reference")
        async with self.transfer_slot(caller.owner):
            stored = await self._context.backend.images.load(
                archive, await self.image_refs.available_bytes(caller.owner)
            )
        await run_shielded(
            self._save_reference(caller.owner, str(name), stored, "image.imported", pinned=True)
        )
        self._forget_failures(caller.owner, name)
        return await self._pull_status(caller.owner, str(name))

    async def all(self, caller: Caller) -> list[PullStatus]:
        validation.require_scope(caller, Scope.READ)
        self._context.coordinator.require_leader()
        pulls = {str(pull.reference): pull for pull in self._pulls if pull.owner == caller.owner}
        items = {item.name: item for item in await self.image_refs.all(caller.owner, ImageKind.IMAGE)}
        return [PullStatus(name, items.get(name), pulls.get(name)) for name in sorted({*items, *pulls})]

    async def get(self, caller: Caller, reference: str) -> PullStatus:
        validation.require_scope(caller, Scope.READ)
        self._context.coordinator.require_leader()
        return await self._pull_status(caller.owner, str(ImageReference.parse(reference)))

    async def delete(self, caller: Caller, reference: str, *, pull_only: bool = False) -> None:
        """Delete an image and cancel its pulls.

        Sandboxes, snapshots and templates that use it keep working.
        """
        validation.require_scope(caller, Scope.WRITE)
        self._context.coordinator.require_leader()
        owner, name = caller.owner, ImageReference.parse(reference)
        await self._pull_status(owner, str(name))
        for pull in self._pulls_of(owner, name):
            await pull.job.cancel()
        self._forget_failures(owner, name)
        if not pull_only:
            event = self._event("image.deleted", owner, str(name))
            await self.image_refs.remove(owner, ImageKind.IMAGE, str(name), [event])

    def progress(self, owner: Owner, reference: str) -> Progress | None:
        pulls = self._pulls_of(owner, ImageReference.parse(reference))
        return next((pull.progress for pull in pulls if not pull.error), None)

    @asynccontextmanager
    async def transfer_slot(self, owner: Owner, *, queue: bool = False) -> AsyncIterator[None]:
        """Hold one of the owner's slots for a pull or upload.

        Slots are limited because each transfer may use all the remaining storage quota. With `queue`, wait
        for a free slot instead of failing.
        """
        maximum = (await self._quotas.for_storage(owner)).pulls
        used = self._transfers.count(owner)
        if maximum is not None and used >= maximum + (_MAX_QUEUED if queue and maximum else 0):
            message = (
                f"you may have {maximum} pulls and uploads under way. Wait for one, cancel it, "
                "or ask the operator to raise `pulls` in your quota."
            )
            raise QuotaExceeded(message, resource="pulls", limit=maximum, used=used)
        async with self._transfers.hold(owner, maximum):
            yield

    async def _pull_status(self, owner: Owner, name: str) -> PullStatus:
        pulls = self._pulls_of(owner, ImageReference.parse(name))
        item = await self.image_refs.get(owner, ImageKind.IMAGE, name)
        if not item and not pulls:
            raise NotFound(f"you have no image {name}. Pull or import it.", code="image_not_found")
        return PullStatus(name, item, pulls[-1] if pulls else None)

    def _pulls_of(self, owner: Owner, reference: ImageReference) -> list[Pull]:
        return [pull for pull in self._pulls if (pull.owner, pull.reference) == (owner, reference)]

    def _forget_failures(self, owner: Owner, reference: ImageReference) -> None:
        failed = [pull for pull in self._pulls if pull.owner == owner and pull.error]
        for age, pull in enumerate(reversed(failed)):
            if pull.reference == reference or age >= _MAX_FAILED_PULLS:
                self._pulls.remove(pull)

    async def _start_pull(self, owner: Owner, request: ImageRequest, *, queue: bool) -> Pull:
        reference, login = parse_image_request(request), request.login
        self._registries.check_allowed(owner, reference)
        if request.credential:
            login = Login(
                *await self._credentials.get_login(owner, request.credential, "registry.credential")
            )
        self._forget_failures(owner, reference)
        for pull in self._pulls_of(owner, reference):
            if pull.login == login and not pull.job.cancelled:
                return pull
        self._pulls.append(pull := Pull(owner, reference, login, queue))
        pull.job = Job(self._context.tasks, self._run(pull))
        return pull

    async def _wait(self, pull: Pull) -> None:
        pull.waiters += 1
        try:
            await pull.job.ended.wait()
        finally:
            pull.waiters -= 1
            if not (pull.waiters or pull.pinned):
                await pull.job.cancel()
        if pull.error:  # each waiter gets a copy, because a create adds its own details
            error = copy.copy(pull.error)
            error.details = dict(error.details)
            raise error

    async def _run(self, pull: Pull) -> None:
        timeout = self._context.settings.pull_timeout
        try:
            async with self.transfer_slot(pull.owner, queue=pull.queue), asyncio.timeout(timeout):
                stored = await self._download(pull)
            await run_shielded(
                self._save_reference(pull.owner, str(pull.reference), stored, "image.pulled", pull.pinned)
            )
        except asyncio.CancelledError:
            pull.error = _cancelled()
        except TimeoutError:
            message = f"{pull.reference} was not pulled within pull_timeout, {timeout:g} s."
            pull.error = SandboxFault(message, code="pull_failed")
        except SandlotError as error:
            pull.error = copy.copy(error)  # drops the traceback, which references the login
        except Exception:
            log.exception("the pull of %s failed", pull.reference)
            pull.error = SandlotError("the pull failed with an internal error. See the server's log.")
        pull.login = None
        if pull.job.cancelled or not (pull.error and pull.pinned):
            self._pulls.remove(pull)

    async def _download(self, pull: Pull) -> StoredImage:
        async def attempt(remote: RemoteImage) -> StoredImage:
            await self._registries.check_address(remote)
            return await self._context.backend.images.pull(remote, maximum, pull.progress)

        maximum = await self.image_refs.available_bytes(pull.owner)
        *mirrors, registry = self._registries.remotes(pull.owner, pull.reference, pull.login)
        for mirror in mirrors:
            try:
                return await attempt(mirror)
            except (Invalid, SandboxFault) as error:
                log.info("skipping a mirror that failed: %s", error)
                pull.progress = Progress()
        return await attempt(registry)

    async def _save_reference(
        self, owner: Owner, name: str, stored: StoredImage, event: str, pinned: bool
    ) -> None:
        image, now = stored.image, self._context.now()
        try:
            validation.check_user(image.user)
            validation.check_path("workdir", image.workdir)
            validation.check_environment(image.env)
        except Invalid as error:
            raise Invalid(f"the image's configuration is invalid: {error}", code="bad_image") from None
        item = ImageRecord(
            owner, ImageKind.IMAGE, name, image, {image.digest: stored.size}, now, now, pinned, stored.command
        )
        if (old := await self.image_refs.get(owner, ImageKind.IMAGE, name)) and old.pinned:
            item = replace(item, pinned=True)
        await self.image_refs.put(item, [self._event(event, owner, name, digest=image.digest)])

    def _event(self, type: str, owner: Owner, reference: str, **data: str) -> Event:
        return Event(type, self._context.now(), owner, owner.principal, data={"image": reference, **data})


def _require_scopes(caller: Caller, request: ImageRequest) -> None:
    validation.require_scope(caller, Scope.WRITE)
    if request.credential:  # it is sent to any registry that the caller names
        require_scopes(caller)


def parse_image_request(request: ImageRequest) -> ImageReference:
    if login := request.login:
        if request.credential:
            raise Invalid("give a login or a credential for the registry, and not both.", field="registry")
        validation.check_text("registry.username", login.username, 256)
        if not login.username or ":" in login.username or not 0 < len(login.password) <= 16384:
            raise Invalid("registry needs a username, with no colon, and a password.", field="registry")
    return ImageReference.parse(request.reference)


def _cancelled() -> Conflict:
    return Conflict("the pull was cancelled.", code="pull_cancelled")
