"""Runs a recipe's steps. Each step that changes files runs in its own machine and produces a cached image."""

import hashlib
import inspect
import json
import posixpath
import shlex
from collections.abc import AsyncIterator, Awaitable, Callable
from contextlib import aclosing, asynccontextmanager
from dataclasses import dataclass, replace

from sandlot.backends import build_copy
from sandlot.backends.guest import Guest
from sandlot.backends.images import ImageHold, run_shielded
from sandlot.core.context import Context
from sandlot.core.images.build_logs import BuildLog
from sandlot.core.images.recipes import check_step
from sandlot.core.images.references import ImageKind, ImageRecord, ImageReferences
from sandlot.core.limits import default_disk_mb, default_limits
from sandlot.core.network.egress import EgressPolicies
from sandlot.core.pools.pool import new_machine_name
from sandlot.core.quotas.admission import Admission
from sandlot.core.sandboxes.startup_commands import request_for, start_and_wait_ready
from sandlot.model import validation
from sandlot.model.builds import Build, BuildOutput
from sandlot.model.errors import Invalid, SandboxFault, StepFailed
from sandlot.model.guest import CommandRequest, GuestPath
from sandlot.model.network import Policy
from sandlot.model.sandbox import Image, Sandbox, Spec, State, Tier, Timers
from sandlot.model.templates import Program, Startup, Step
from sandlot.model.variables import expand, expand_all

_UPLOAD_PATH = "/.sandlot/state/files.tar"  # on the machine's disk, and outside its root file system
_DEFAULT_PATH = (
    "/usr/local/sbin:/usr/local/bin:/usr/sbin:/usr/bin:/sbin:/bin"  # used if the image sets no PATH
)


@dataclass(frozen=True, slots=True)
class BuildServices:
    context: Context
    admission: Admission
    network: EgressPolicies
    image_refs: ImageReferences


class Builder:
    """Runs one build.

    It holds the build's images, so keep it until the final image has a stored reference.
    """

    def __init__(
        self, services: BuildServices, build: Build, start: BuildOutput, policy: Policy, log: BuildLog
    ) -> None:
        self.image = start.image
        self.sizes: dict[str, int] = {}
        self._services = services
        self._backend = services.context.backend
        self._build = build
        self._limits = start.limits or default_limits(services.context.settings)
        self._disk_mb = max(start.disk_mb or 0, default_disk_mb(services.context.settings))
        self._policy = policy
        self._log = log
        self._build_args: dict[str, str] = {}
        self._holds: list[ImageHold] = []
        self._force = False

    async def run(self, *, force: bool) -> None:
        steps, self._force = self._build.recipe.steps, force
        for number, step in enumerate(steps, 1):
            self._log.step, self._force = number, self._force or step.force
            check_step(step := self._expand_variables(step))
            self._log.append(f"[{number}/{len(steps)}] {_format_step(step)[:1000]}")
            await self._run_step(step)
            validation.check_environment(self._variables())
        self._log.step = None

    async def try_start_command(self, startup: Startup) -> None:
        """Test the start command.

        A failure is only logged, because the command may need something that a create request provides, such
        as a credential.
        """

        async def request(program: Program) -> CommandRequest:
            return replace(request_for(program), env=self.image.env, cwd=startup.workdir, user=startup.user)

        self._log.append("Trying the start command.")
        async with self._temporary_machine() as machine:
            try:
                await start_and_wait_ready(self._backend.guest(machine), startup, request)
            except (StepFailed, Invalid) as error:
                self._log.append(
                    f"Sandboxes will fail unless the create request provides what is missing. {error}", "warn"
                )

    def _variables(self) -> dict[str, str]:
        return self._build_args | self.image.env

    def _expand_variables(self, step: Step) -> Step:
        if not step.expand:
            return step
        known = {"PATH": _DEFAULT_PATH} | self._variables()
        return replace(
            step,
            user=expand(step.user, known),
            path=expand(step.path, known),
            sources=tuple(expand(source, known) for source in step.sources),
            env=expand_all(step.env, known),
        )

    async def _run_step(self, step: Step) -> None:
        image, path = self.image, posixpath.join(self.image.workdir, step.path)
        match step.kind:
            case "env":
                self.image = replace(image, env=image.env | step.env)
            case "arg":
                self._build_args |= step.env
            case "user":
                self.image = replace(image, user=step.user)
            case "workdir":
                directory = GuestPath(posixpath.normpath(path), "/", image.user)
                await self._build_layer(
                    [directory.path, directory.user], lambda guest: guest.ensure_directory(directory)
                )
                self.image = replace(self.image, workdir=directory.path)
            case "run":
                user, env = step.user or image.user, self._variables()
                request = replace(request_for(step.command), env=env, cwd=image.workdir, user=user)
                await self._build_layer(
                    [step.command, env, image.workdir, user], lambda it: self._execute(it, request)
                )
            case "copy":
                await self._copy(step, path)

    async def _copy(self, step: Step, destination: str) -> None:
        images = self._backend.images
        if not (
            found := await self._services.image_refs.acquire(self._build.owner, ImageKind.FILES, step.files)
        ):
            raise Invalid(f"no files were uploaded as {step.files}. Upload them.", code="files_not_found")
        digest = found[0].image.digest
        owner = step.user or (self.image.user if step.owned else "")
        copy_args = {"sources": step.sources, "destination": destination, "owner": owner, "mode": step.mode}

        async def copy(guest: Guest) -> None:
            async with aclosing(images.read_files(digest)) as tar:
                await guest.write(GuestPath(_UPLOAD_PATH, "/", "root"), tar)
            argv = [
                *images.python,
                "-c",
                inspect.getsource(build_copy),
                json.dumps(copy_args | {"tar": _UPLOAD_PATH}),
            ]
            await self._execute(guest, CommandRequest(argv, cwd="/", user="root"))

        await self._build_layer([copy_args, await images.fingerprint(digest, step.sources)], copy)

    async def _build_layer(self, inputs: object, work: Callable[[Guest], Awaitable[None]]) -> None:
        image_refs, owner = self._services.image_refs, self._build.owner
        key = hashlib.sha256(json.dumps([self.image.digest, inputs], sort_keys=True).encode()).hexdigest()
        if not self._force and (found := await image_refs.acquire(owner, ImageKind.STEP, key)):
            item, hold = found
            self._log.append("Cached.")
        else:
            maximum = await image_refs.available_bytes(owner)
            async with self._temporary_machine() as machine:
                await work(self._backend.guest(machine))
                await run_shielded(self._backend.stop(machine, 0))
                stored = await self._backend.images.commit(machine, self.image, maximum)
            hold, now = stored.hold, self._services.context.now()
            sizes = self.sizes | {hold.digest: stored.size}
            await image_refs.put(
                item := ImageRecord(owner, ImageKind.STEP, key, Image(hold.digest), sizes, now, now)
            )
        self._holds.append(hold)
        self.image, self.sizes = replace(self.image, digest=hold.digest), self.sizes | item.sizes

    @asynccontextmanager
    async def _temporary_machine(self) -> AsyncIterator[str]:
        """Run a machine for the block.

        It stays marked as a spare, so the next server deletes it after a crash.
        """
        machine, image, now = new_machine_name(), self.image, self._services.context.now()
        spec = Spec(
            "", image, Tier.EPHEMERAL, self._disk_mb, self._limits, "", "", {}, {}, False, self._policy
        )
        unrecorded = Sandbox(
            self._build.id, "build", self._build.owner, machine, spec, State.CREATING, Timers(), now, now, now
        )
        self._services.admission.check_host()
        try:
            await run_shielded(self._backend.create(machine, image, self._disk_mb))
            await run_shielded(self._backend.start(machine, self._limits))
            await run_shielded(self._services.network.apply_policy(unrecorded))
            yield machine
        finally:
            await run_shielded(self._backend.delete(machine))

    async def _execute(self, guest: Guest, request: CommandRequest) -> None:
        try:
            with guest.run("step", request) as output:
                await output.wait_started()
                async for chunk in output:
                    self._log.write(chunk.data)
        finally:
            tail = self._log.end_output()
        if (status := output.status).exit_code != 0:
            reason = (
                "ran out of memory_mb" if status.oom_killed else f"ended with exit code {status.exit_code}"
            )
            raise SandboxFault(f"it {reason}." + (tail and f" Its last output:\n{tail}"), code="step_failed")


def _format_step(step: Step) -> str:
    """Format a step for the log, without variable values, which may be secrets."""
    words = {
        "run": step.command if isinstance(step.command, str) else shlex.join(step.command),
        "copy": shlex.join([*step.sources, step.path]),
        "workdir": step.path,
        "user": step.user,
    }
    return f"{step.kind.upper()} {words.get(step.kind, ' '.join(step.env))}"
