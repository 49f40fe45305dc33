"""The environment that a sandbox gives each new command."""

from dataclasses import replace

from sandlot.core import rules
from sandlot.core.lifetimes.lifecycle import wrong_state
from sandlot.core.records import Records, Ref
from sandlot.model.identity import Caller, Scope
from sandlot.model.sandbox import Sandbox, State


async def read(records: Records, caller: Caller, ref: Ref) -> dict[str, str]:
    """Without those of its credentials. Only a caller who could print them with a command may."""
    spec = (await records.get(caller, ref, Scope.EXEC)).spec
    return spec.image.env | spec.env


async def change(records: Records, caller: Caller, ref: Ref, env: dict[str, str]) -> None:
    """Add or replace some, for good. What already runs keeps its own."""
    rules.permit(caller, Scope.EXEC)  # a variable such as BASH_ENV is as good as a command

    async def work(sandbox: Sandbox) -> None:
        if sandbox.state is State.DELETING:
            raise wrong_state(sandbox, "change")
        spec = replace(sandbox.spec, env=sandbox.spec.env | env)
        rules.environment(spec.env)
        event = records.event(sandbox, "sandbox.updated", caller.name, fields=["env"])
        await records.save(replace(sandbox, spec=spec), [event])

    await records.change_for(caller, ref, work)
