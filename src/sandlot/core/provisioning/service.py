"""Provisioning a new sandbox: credentials, then repositories, then scripts."""

import asyncio
import posixpath
import time
from collections.abc import AsyncIterator
from contextlib import asynccontextmanager
from dataclasses import replace
from typing import Any

from sandlot.core.context import Context
from sandlot.core.credentials.service import Credentials
from sandlot.core.exec.environments import CommandEnvironments
from sandlot.core.interrupts import Interrupted
from sandlot.core.provisioning import clones
from sandlot.core.provisioning.git import Git, Remote
from sandlot.core.provisioning.steps import StepResult, StepRunner
from sandlot.core.records import SandboxRecords
from sandlot.model import validation
from sandlot.model.credentials import require_scopes
from sandlot.model.errors import Invalid, SandboxFault, SandlotError, StepFailed
from sandlot.model.guest import CommandRequest, GuestPath
from sandlot.model.identity import Caller, Scope
from sandlot.model.provisioning import Provisioning, Repository, Script
from sandlot.model.sandbox import Sandbox

DEFAULT_TIMEOUT = 600  # seconds
MAX_TIMEOUT = 86400
MAX_STEPS = 64  # each for repositories and for scripts

_TIMEOUT_GRACE = 30  # extra seconds to wait for the agent, which enforces the time limit
_HINTS = {
    "credentials": "Check the credential's file.path and file.owner.",
    "clone": "Check the URL, the branch and the credential, and that the network policy allows the host.",
    "script": "Read the sandbox's logs, or start it to look around.",
}
_TIMEOUT_HINT = "Raise provisioning_timeout_seconds, or the script's own timeout_seconds."


class Provisioner:
    def __init__(
        self,
        context: Context,
        records: SandboxRecords,
        credentials: Credentials,
        environments: CommandEnvironments,
    ) -> None:
        self._context = context
        self._records = records
        self._credentials = credentials
        self._steps = StepRunner(credentials, environments)
        self._git = Git(credentials, environments)

    async def resolve(self, caller: Caller, provisioning: Provisioning) -> Provisioning:
        """Validate a new sandbox's provisioning, and return it in the form to store."""
        if provisioning.credentials:
            require_scopes(caller)
        if provisioning.is_slow:
            validation.require_scope(caller, Scope.EXEC)
        for field in "repositories", "scripts":
            if len(getattr(provisioning, field)) > MAX_STEPS:
                raise Invalid(f"{field} takes at most {MAX_STEPS} entries.", field=field)
        validation.check_range("provisioning_timeout_seconds", provisioning.timeout, 0, MAX_TIMEOUT)
        for index, script in enumerate(provisioning.scripts):
            _check_script(script, f"scripts.{index}")
        return Provisioning(
            tuple(
                each.id
                for each in await self._credentials.resolve_all(caller.owner, provisioning.credentials)
            ),
            await self._resolve_repositories(caller, provisioning.repositories),
            provisioning.scripts,
            (provisioning.timeout or DEFAULT_TIMEOUT) if provisioning.is_slow else 0,
        )

    async def provision(self, sandbox: Sandbox) -> None:
        """Provision a sandbox, or raise StepFailed. If this is cancelled, the caller stops the sandbox."""
        plan = sandbox.spec.provisioning
        if plan == Provisioning():
            return
        started = time.monotonic()
        deadline = started + (plan.timeout or DEFAULT_TIMEOUT)
        with self._records.activity.hold(sandbox.id):
            if plan.credentials:
                async with self._step(sandbox, deadline, "credentials", 0, "Giving the credentials"):
                    await self._credentials.sync_files(sandbox)
            for index, repository in enumerate(plan.repositories):
                async with self._step(sandbox, deadline, "clone", index, f"Cloning {repository.url}"):
                    await self._clone(sandbox, repository, deadline)
            for index, script in enumerate(plan.scripts):
                detail = f"Running script {index + 1} of {len(plan.scripts)}"
                async with self._step(sandbox, deadline, "script", index, detail):
                    await self._run_script(sandbox, script, deadline)
        await self._emit_event(sandbox, "completed", seconds=round(time.monotonic() - started, 3))

    async def _resolve_repositories(
        self, caller: Caller, repositories: tuple[Repository, ...]
    ) -> tuple[Repository, ...]:
        found: dict[str, Repository] = {}
        for index, requested in enumerate(repositories):
            field = f"repositories.{index}"
            remote = await self._git.resolve(caller, Remote(requested.url, requested.credential), field)
            repository = clones.validate_repository(replace(requested, credential=remote.credential), field)
            if found.setdefault(posixpath.normpath(repository.destination), repository) is not repository:
                message = f"{field} would go where an earlier one goes. Give it a destination of its own."
                raise Invalid(message, field=f"{field}.destination")
        return tuple(found.values())

    @asynccontextmanager
    async def _step(
        self, sandbox: Sandbox, deadline: float, step: str, index: int, detail: str
    ) -> AsyncIterator[None]:
        await self._emit_event(sandbox, "step", step=step, index=index, detail=detail)
        try:
            async with asyncio.timeout(_seconds_left(deadline) + _TIMEOUT_GRACE):
                yield
            return
        except asyncio.CancelledError:
            event_data = {"reason": Interrupted.code, "message": f"{detail} was interrupted."}
            await self._emit_event(sandbox, "failed", step=step, index=index, **event_data)
            raise
        except TimeoutError:
            cause: SandlotError = SandboxFault("it ran out of time.", code="timed_out")
        except SandlotError as error:
            cause = error
        reason, advice = {
            "timed_out": ("provisioning_timeout", _TIMEOUT_HINT),
            "git_not_found": ("git_not_found", "Build a template that installs git, and start from that."),
        }.get(cause.code, (f"{step}_failed", _HINTS[step]))
        message = f"{detail} failed: {cause.message}"
        await self._emit_event(sandbox, "failed", step=step, index=index, reason=reason, message=message)
        raise StepFailed(reason, message, advice)

    async def _clone(self, sandbox: Sandbox, repository: Repository, deadline: float) -> None:
        guest = self._context.backend.guest(sandbox.machine)
        destination = GuestPath(repository.destination, sandbox.spec.workdir, sandbox.spec.user)
        await guest.ensure_directory(destination)
        cwd = (await guest.stat(destination)).path
        remote = Remote(repository.url, repository.credential)
        for arguments in clones.clone_commands(repository):
            outcome = await self._git.run(
                sandbox, guest, arguments, remote, cwd=cwd, timeout=_seconds_left(deadline)
            )
            _require_success(f"git {arguments[0]}", outcome)

    async def _run_script(self, sandbox: Sandbox, script: Script, deadline: float) -> None:
        request = CommandRequest(
            argv=[script.shell, "-c", script.command] if script.shell else None,
            command=None if script.shell else script.command,
            cwd=script.cwd or None,
            user=script.user or None,
            timeout=min(script.timeout or MAX_TIMEOUT, _seconds_left(deadline)),
        )
        _require_success(
            "it", await self._steps.run(sandbox, self._context.backend.guest(sandbox.machine), request)
        )

    async def _emit_event(self, sandbox: Sandbox, action: str, **event_data: Any) -> None:
        await self._context.store.append(
            [self._records.event(sandbox, f"provisioning.{action}", **event_data)]
        )


def _check_script(script: Script, field: str) -> None:
    validation.check_arguments(f"{field}.command", [script.command])
    validation.check_text(f"{field}.user", script.user, 128)
    validation.check_range(f"{field}.timeout_seconds", script.timeout, 0, MAX_TIMEOUT)
    for name in "shell", "cwd":
        if path := getattr(script, name):
            validation.check_path(f"{field}.{name}", path)


def _seconds_left(deadline: float) -> float:
    return max(deadline - time.monotonic(), 0.001)


def _require_success(subject: str, outcome: StepResult) -> None:
    if outcome.failure:
        output_text = f"Its last output:\n{outcome.output}" if outcome.output else "It wrote nothing."
        code = "timed_out" if outcome.status.timed_out else None
        raise SandboxFault(f"{subject} {outcome.failure}. {output_text}", code=code)
