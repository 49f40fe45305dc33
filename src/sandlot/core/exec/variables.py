"""The environment that a sandbox gives each new command."""

from dataclasses import replace

from sandlot.core.records import SandboxRecords
from sandlot.core.sandboxes.lifecycle import wrong_state
from sandlot.model import validation
from sandlot.model.identity import Caller, Scope
from sandlot.model.sandbox import Sandbox, SandboxRef, State


async def get_environment(records: SandboxRecords, caller: Caller, ref: SandboxRef) -> dict[str, str]:
    """Without those of its credentials. Only a caller who could print them with a command may."""
    spec = (await records.get(caller, ref, Scope.EXEC)).spec
    return spec.image.env | spec.env


async def update_environment(
    records: SandboxRecords, caller: Caller, ref: SandboxRef, env: dict[str, str]
) -> None:
    """Add or replace some, for good. What already runs keeps its own."""
    validation.require_scope(caller, Scope.EXEC)  # a variable such as BASH_ENV is as good as a command

    async def work(sandbox: Sandbox) -> None:
        if sandbox.state is State.DELETING:
            raise wrong_state(sandbox, "change")
        spec = replace(sandbox.spec, env=sandbox.spec.env | env)
        validation.check_environment(spec.env)
        event = records.event(sandbox, "sandbox.updated", caller.name, fields=["env"])
        await records.save(replace(sandbox, spec=spec), [event])

    await records.change_as_caller(caller, ref, work)
