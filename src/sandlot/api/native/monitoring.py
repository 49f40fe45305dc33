"""A sandbox's logs and metrics, and a tenant's usage."""

from collections.abc import AsyncGenerator
from contextlib import aclosing
from typing import Annotated, Literal, Self

from fastapi import Query, Request
from pydantic import AwareDatetime, BaseModel, Field

from sandlot.api.common.callers import CallerDep, CoreDep, authenticate
from sandlot.api.common.streams import SSE_COMMENT, EventStream, sse
from sandlot.api.native.formats import SandboxRefDep, Timestamp, make_router, render_error
from sandlot.api.native.fractional_numbers import Amount
from sandlot.core.quotas.service import Status, Step
from sandlot.model.errors import Invalid
from sandlot.model.guest import OutputStream
from sandlot.model.identity import Owner
from sandlot.model.monitoring import LogLine
from sandlot.model.sandbox import State

router = make_router("monitoring")

_TimeBound = Annotated[AwareDatetime | None, Query(description="RFC 3339, or Unix seconds.")]


class LineView(BaseModel):
    command_id: str
    source: Literal["stdout", "stderr"]
    text: str = Field(description="The line, without its line ending.")
    skipped_bytes: int = Field(description="Bytes of the command's output discarded before this line.")

    @classmethod
    def from_record(cls, line: LogLine) -> Self:
        source = "stderr" if line.source is OutputStream.STDERR else "stdout"
        return cls(
            command_id=line.command.id, source=source, text=line.text, skipped_bytes=line.skipped_bytes
        )


class SandboxLogs(BaseModel):
    lines: list[LineView]
    truncated: bool = Field(description="There is earlier output.")


@router.get("/sandboxes/{id}/logs", response_model=SandboxLogs)
async def read_logs(
    core: CoreDep,
    caller: CallerDep,
    ref: SandboxRefDep,
    request: Request,
    tail: int = 100,
    follow: bool = False,
) -> SandboxLogs | EventStream:
    """Get the last lines of output from a sandbox's commands.

    With `follow`, stream `line` events, then `end` when the sandbox stops.
    """

    async def follow_events() -> AsyncGenerator[bytes]:
        async with aclosing(core.logs.follow(caller, ref, tail)) as batches:
            async for lines in batches:
                await authenticate(core, request)  # end the stream if its key was revoked
                yield b"".join(sse("line", LineView.from_record(line)) for line in lines) or SSE_COMMENT
        yield sse("end", {})

    if follow:
        return EventStream(follow_events(), render_error)
    lines, truncated = await core.logs.tail(caller, ref, tail)
    return SandboxLogs(lines=[LineView.from_record(line) for line in lines], truncated=truncated)


class SampleView(BaseModel):
    """A resource usage sample. Totals count from the sandbox's latest start."""

    at: Timestamp
    cpu_percent: Amount = Field(description="CPU use as a share of the sandbox's limit: 0 to 100.")
    cpu_seconds: Amount
    memory_bytes: int = Field(description="Memory use, excluding reclaimable page cache.")
    cache_bytes: int
    tasks: int = Field(description="Processes and threads.")
    disk_bytes: int
    received_bytes: int
    sent_bytes: int
    received_bytes_per_second: Amount
    sent_bytes_per_second: Amount


class Ceilings(BaseModel):
    cpu: Amount
    memory_bytes: int
    disk_bytes: int
    tasks: int | None = Field(description="Null where the backend has no such limit.")


class SandboxMetrics(BaseModel):
    state: State
    limits: Ceilings
    current: SampleView
    samples: list[SampleView] = Field(description="Recent samples from `start` to `end`, oldest first.")


@router.get("/sandboxes/{id}/metrics")
async def read_metrics(
    core: CoreDep, caller: CallerDep, ref: SandboxRefDep, start: _TimeBound = None, end: _TimeBound = None
) -> SandboxMetrics:
    """Get a sandbox's resource metrics. This does not resume it or count as activity."""
    if start and end and start > end:
        raise Invalid("start must not be after end.", field="start")
    sandbox, current = await core.metrics.live(caller, ref)
    samples = core.metrics.history(sandbox, *(bound.timestamp() if bound else None for bound in (start, end)))
    limits = sandbox.spec.limits
    return SandboxMetrics(
        state=sandbox.state,
        limits=Ceilings(
            cpu=limits.cpu,
            memory_bytes=limits.memory_mb << 20,
            disk_bytes=sandbox.spec.disk_mb << 20,
            tasks=core.sandboxes.max_processes(sandbox),
        ),
        current=SampleView.model_validate(current._asdict()),
        samples=[SampleView.model_validate(sample._asdict()) for sample in samples],
    )


class CheckView(BaseModel, from_attributes=True):
    resource: str
    status: Status
    used: Amount
    limit: Amount | None
    remaining: Amount | None


class UsageView(BaseModel, from_attributes=True):
    owner: Owner
    status: Status | Literal["unavailable"]
    sandboxes: dict[State, int]
    by_external_user: dict[str, int]
    by_external_project: dict[str, int]
    cpu: Amount = Field(description="The total CPU limit of running and paused sandboxes.")
    memory_mb: int
    checks: list[CheckView]
    next_steps: list[Step]


@router.get("/usage")
async def read_usage(core: CoreDep, caller: CallerDep, principal: str = "", org: str = "") -> UsageView:
    """Get the caller's usage. The operator can select a tenant with `principal` and `org`."""
    if org and not principal:
        raise Invalid("a tenant is a principal in an organisation. Give principal too.", field="principal")
    summary = await core.usage_summaries.get(caller, Owner(principal, org) if principal else None)
    return UsageView.model_validate(summary)
