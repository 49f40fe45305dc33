"""The code interpreter: running code, and the contexts that keep its state."""

from collections.abc import AsyncGenerator
from contextlib import aclosing
from dataclasses import asdict
from typing import Any

from fastapi import Request
from pydantic import BaseModel, Field

from sandlot.api.common.bodies import json_body_limit
from sandlot.api.common.callers import CallerDep, CoreDep
from sandlot.api.common.schemas import Number, Schema
from sandlot.api.common.streams import SSE_COMMENT, EventStream, cancel_on_disconnect, sse
from sandlot.api.native.formats import SandboxRefDep, make_router, render_error
from sandlot.model.interpreter import (
    Cell,
    CodeContext,
    DisplayData,
    ExecutionEnd,
    ExecutionError,
    StreamOutput,
)

router = make_router("interpreter", "/v1/sandboxes/{id}")

_CODE_BODY_LIMIT = json_body_limit(16 << 20)


class CodeBody(Schema):
    code: str = ""
    language: str = Field("", description="Run in this language's default context; `python` if left out.")
    context: str = Field("", description="A context's id, in place of `language`.")
    env: dict[str, str] = Field({}, description="Environment variables for this run only.")
    timeout_seconds: Number = Field(0, description="Interrupt the code after this; 0 for never.")

    def cell(self) -> Cell:
        return Cell(self.code, self.context, self.language, self.env, self.timeout_seconds or None)


class CodeContextBody(Schema):
    language: str = "python"
    cwd: str = ""
    user: str = ""


class CodeResult(BaseModel):
    stdout: str
    stderr: str
    results: list[dict[str, Any]] = Field(description="Each has `is_main_result`, and its formats by name.")
    error: dict[str, str] | None = Field(description="`name`, `value` and `traceback`.")
    execution_count: int
    timed_out: bool
    restarted: bool = Field(description="The kernel ended, so the context has lost its variables.")
    truncated: bool = Field(description="Some output or results exceeded the size limit and were dropped.")
    duration_ms: int


def _event_fields(event: StreamOutput | DisplayData | ExecutionError | ExecutionEnd) -> dict[str, Any]:
    if isinstance(event, DisplayData):
        return event.formats()
    return {name: value for name, value in asdict(event).items() if name not in ("type", "truncated")}


@router.post("/run-code", openapi_extra=_CODE_BODY_LIMIT)
async def run_code(
    core: CoreDep, caller: CallerDep, ref: SandboxRefDep, body: CodeBody, request: Request
) -> CodeResult:
    """Run code and return its output.

    An exception in the code still returns 200. If the client disconnects, the code is interrupted.
    """
    async with cancel_on_disconnect(request.receive):
        execution = await core.interpreter.run(caller, ref, body.cell())
    return CodeResult(
        stdout=execution.stdout,
        stderr=execution.stderr,
        results=[_event_fields(result) for result in execution.results],
        error=_event_fields(execution.error) if execution.error else None,
        truncated=execution.truncated,
        duration_ms=round(execution.seconds * 1000),
        **_event_fields(execution.end),
    )


@router.post("/run-code/stream", openapi_extra=_CODE_BODY_LIMIT, response_class=EventStream, status_code=200)
async def stream_code(core: CoreDep, caller: CallerDep, ref: SandboxRefDep, body: CodeBody) -> EventStream:
    """Run code and stream server-sent events: `stdout`, `stderr`, `result`, `exception`, then `end`."""

    async def events() -> AsyncGenerator[bytes]:
        async with aclosing(core.interpreter.stream(caller, ref, body.cell())) as execution_events:
            async for event in execution_events:
                yield (
                    sse(
                        "exception" if isinstance(event, ExecutionError) else event.type, _event_fields(event)
                    )
                    if event
                    else SSE_COMMENT
                )

    return EventStream(events(), render_error)


@router.get("/contexts")
async def list_code_contexts(core: CoreDep, caller: CallerDep, ref: SandboxRefDep) -> list[CodeContext]:
    """List a sandbox's code contexts."""
    return await core.interpreter.list_contexts(caller, ref)


@router.post("/contexts", status_code=201)
async def create_code_context(
    core: CoreDep, caller: CallerDep, ref: SandboxRefDep, body: CodeContextBody
) -> CodeContext:
    """Create a code context, which keeps variables between runs."""
    return await core.interpreter.create(caller, ref, body.language, body.cwd, body.user)


@router.delete("/contexts/{context}", status_code=204)
async def delete_code_context(core: CoreDep, caller: CallerDep, ref: SandboxRefDep, context: str) -> None:
    """Delete a code context, and kill its kernel and child processes."""
    await core.interpreter.delete(caller, ref, context)


@router.post("/contexts/{context}/restart")
async def restart_code_context(
    core: CoreDep, caller: CallerDep, ref: SandboxRefDep, context: str
) -> CodeContext:
    """Restart a code context. Its variables are lost."""
    return await core.interpreter.restart(caller, ref, context)


@router.post("/contexts/{context}/interrupt", status_code=204)
async def interrupt_code(core: CoreDep, caller: CallerDep, ref: SandboxRefDep, context: str) -> None:
    """Interrupt the running code, like Ctrl-C. The context keeps its variables."""
    await core.interpreter.interrupt(caller, ref, context)
