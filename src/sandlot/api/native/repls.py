"""REPLs, and the idle limit of a command."""

import secrets
from typing import Self

from fastapi import Request
from pydantic import BaseModel, Field

from sandlot.api.common.callers import CallerDep, CoreDep
from sandlot.api.common.schemas import Number, Schema
from sandlot.api.common.streams import cancel_on_disconnect
from sandlot.api.native.formats import SandboxRefDep, Timestamp, make_router
from sandlot.api.native.output import CommandView
from sandlot.core.repls.service import find_interpreter
from sandlot.model.errors import Invalid
from sandlot.model.guest import CommandRequest
from sandlot.model.program_state import ProgramState
from sandlot.model.programs import PromptProtocol, ReplSpec

router = make_router("repls", "/v1/sandboxes/{id}")


class ReplBody(Schema):
    language: str = Field("", description="Default: `python`. With `argv`, this is only a label.")
    argv: list[str] | None = Field(None, description="The command line of a custom interpreter.")
    prompts: list[str] = Field(
        [], description="The prompts of `argv`, primary first. If empty, a pause in output ends each result."
    )
    env: dict[str, str] = {}
    cwd: str = ""
    user: str = ""
    timeout_seconds: Number = Field(0, description="Kill the REPL this long after start; 0 for never.")
    idle_timeout_seconds: Number = Field(0, description="Kill the REPL when idle this long; 0 for never.")

    def interpreter(self) -> ReplSpec:
        if self.argv is not None:
            return ReplSpec(
                PromptProtocol(self.language or "custom", tuple(self.prompts)), (tuple(self.argv),)
            )
        if self.prompts:
            raise Invalid("prompts requires argv. Give both, or neither.", field="prompts")
        tag = secrets.token_hex(4)  # so that no output is taken for a prompt
        return find_interpreter(self.language or "python", f"{tag} sandlot> ", f"{tag} sandlot+ ")


class CodeBody(Schema):
    code: str = ""
    timeout_seconds: Number = Field(30, description="Stop waiting after this. The code keeps running.")


class IdleLimitBody(Schema):
    idle_timeout_seconds: Number = Field(0, description="0 removes the limit.")


class ReplView(BaseModel):
    repl_id: str
    language: str
    created_at: Timestamp
    idle_timeout_seconds: float
    command: CommandView

    @classmethod
    def from_record(cls, found: ProgramState) -> Self:
        program = found.program
        return cls(
            repl_id=program.id,
            language=program.dialogue.language if program.dialogue else "",
            created_at=program.created_at,
            idle_timeout_seconds=program.idle_seconds,
            command=CommandView.from_record(found.status),
        )


class AnswerView(BaseModel):
    output: str = Field(description="stdout and stderr, merged, with no prompt and no echo.")
    timed_out: bool
    truncated: bool
    exit_code: int | None = Field(description="Null unless the interpreter has ended.")


@router.post("/repls", status_code=201)
async def start_repl(core: CoreDep, caller: CallerDep, ref: SandboxRefDep, body: ReplBody) -> ReplView:
    """Start a REPL, and wait until it is ready for code."""
    request = CommandRequest(
        env=body.env, cwd=body.cwd or None, user=body.user or None, timeout=body.timeout_seconds or None
    )
    return ReplView.from_record(
        await core.repls.start(caller, ref, body.interpreter(), request, body.idle_timeout_seconds)
    )


@router.get("/repls")
async def list_repls(core: CoreDep, caller: CallerDep, ref: SandboxRefDep) -> list[ReplView]:
    """List a sandbox's REPLs."""
    return [
        ReplView.from_record(found)
        for found in await core.repls.programs.all(caller, ref)
        if found.program.dialogue
    ]


@router.get("/repls/{rid}")
async def get_repl(core: CoreDep, caller: CallerDep, ref: SandboxRefDep, rid: str) -> ReplView:
    """Get a REPL."""
    return ReplView.from_record(await core.repls.programs.get(caller, ref, rid))


@router.delete("/repls/{rid}", status_code=204)
async def delete_repl(core: CoreDep, caller: CallerDep, ref: SandboxRefDep, rid: str) -> None:
    """Kill and delete a REPL."""
    await core.repls.programs.delete(caller, ref, rid)


@router.post("/repls/{rid}/restart")
async def restart_repl(core: CoreDep, caller: CallerDep, ref: SandboxRefDep, rid: str) -> ReplView:
    """Restart a REPL. It keeps its id and loses its state."""
    return ReplView.from_record(await core.repls.restart(caller, ref, rid))


@router.post("/repls/{rid}/eval")
async def evaluate(
    core: CoreDep, caller: CallerDep, ref: SandboxRefDep, rid: str, body: CodeBody, request: Request
) -> AnswerView:
    """Evaluate code in a REPL and return its output."""
    async with cancel_on_disconnect(request.receive):
        answer = await core.repls.execute(caller, ref, rid, body.code, body.timeout_seconds)
    output = b"".join(turn.output for turn in answer.turns).replace(b"\r\n", b"\n")
    return AnswerView(
        output=output.decode(errors="replace"),
        timed_out=answer.timed_out,
        truncated=answer.truncated,
        exit_code=answer.status.exit_code,
    )


@router.put("/commands/{cid}/idle-limit", status_code=204)
async def set_idle_limit(
    core: CoreDep, caller: CallerDep, ref: SandboxRefDep, cid: str, body: IdleLimitBody
) -> None:
    """Set an idle timeout: kill the command and its children after this long with no output."""
    await core.repls.programs.idle_limits.set(caller, ref, cid, body.idle_timeout_seconds)
