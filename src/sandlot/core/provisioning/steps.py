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

_MIN_MASKED_LENGTH = 8  # shorter values in `env` are not masked as possible secrets


@dataclass(frozen=True, slots=True)
class StepResult:
    status: CommandStatus
    output: str  # the tail, with secrets masked

    @property
    def failure(self) -> str | None:
        """A phrase that describes the failure, such as "ran out of time". None on success."""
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
        """Run a command.

        `masked` names more credentials to mask. Cancelling this leaves the command running.
        """
        env_values = {value for value in sandbox.spec.env.values() if len(value) >= _MIN_MASKED_LENGTH}
        tail = MaskedTail(env_values | await self._credentials.secrets_to_mask(sandbox, masked))
        id = f"step-{secrets.token_hex(8)}"
        await guest.start(id, await self._environments.apply_defaults(sandbox, request))
        with guest.output(id, 0, follow=True) as output:
            await output.wait_started()
            async for chunk in output:
                tail.add(chunk)
        if output.status.phase is Phase.LOST:
            raise NotRunning("the sandbox stopped while the command ran.")
        return StepResult(output.status, str(tail))
