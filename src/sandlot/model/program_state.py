"""A long-running program together with the state of its command."""

from dataclasses import dataclass

from sandlot.model.guest import CommandRequest, CommandStatus, Phase
from sandlot.model.programs import Program
from sandlot.model.sandbox import Sandbox


@dataclass(frozen=True, slots=True)
class ProgramState:
    """A program, with its command request and the command's current status."""

    sandbox: Sandbox
    program: Program
    request: CommandRequest
    status: CommandStatus

    @property
    def running(self) -> bool:
        return self.status.phase is Phase.RUNNING
