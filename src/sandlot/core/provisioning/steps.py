"""A command that the server runs for a sandbox's owner. Its output stays in the sandbox's logs."""

import secrets
from collections.abc import Sequence
from dataclasses import dataclass

from sandlot.backends.guest import Guest
from sandlot.core.credentials.service import Credentials
from sandlot.core.exec.environments import CommandEnvironments
from sandlot.core.provisioning.masking import MaskedTail
from sandlot.model.errors import NotRunning
from sandlot.model.guest import CommandRequest, CommandStatus, Phase
from sandlot.model.sandbox import Sandbox

_MIN_MASKED_LENGTH = 8  # characters of a value in `env`, which may or may not be a secret


@dataclass(frozen=True, slots=True)
class StepResult:
    status: CommandStatus
    output: str  # the last of it, masked

    @property
    def failure(self) -> str | None:
        """How it failed, as the rest of a sentence."""
        if self.status.timed_out:
            return "ran out of time"
        if self.status.oom_killed:
            return "ran out of memory"
        return None if self.status.exit_code == 0 else f"ended with exit code {self.status.exit_code}"


class StepRunner:
    def __init__(self, credentials: Credentials, environments: CommandEnvironments) -> None:
        self._credentials = credentials
        self._environments = environments

    async def run(
        self, sandbox: Sandbox, guest: Guest, request: CommandRequest, masked: Sequence[str] = ()
    ) -> StepResult:
        """`masked` names credentials that the request holds. A cancel leaves the command running."""
        own = {value for value in sandbox.spec.env.values() if len(value) >= _MIN_MASKED_LENGTH}
        last = MaskedTail(own | await self._credentials.secrets_to_mask(sandbox, masked))
        id = f"step-{secrets.token_hex(8)}"
        await guest.start(id, await self._environments.apply_defaults(sandbox, request))
        with guest.output(id, 0, follow=True) as output:
            await output.wait_started()
            async for chunk in output:
                last.add(chunk)
        if output.status.phase is Phase.LOST:
            raise NotRunning("the sandbox stopped while the command ran.")
        return StepResult(output.status, str(last))
