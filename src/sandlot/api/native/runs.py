"""One-shot runs: each runs one command in a new sandbox, then deletes the sandbox."""

from collections.abc import AsyncGenerator, Sequence
from contextlib import aclosing
from typing import Annotated, Self

from fastapi import Header, Request
from pydantic import BaseModel, Field

from sandlot.api.common.bodies import json_body_limit
from sandlot.api.common.callers import CallerDep, CoreDep
from sandlot.api.common.schemas import Integer, Number
from sandlot.api.common.streams import EventStream, cancel_on_disconnect, sse
from sandlot.api.native.commands import ExecBody
from sandlot.api.native.create_request import CreateBody, ExternalBody
from sandlot.api.native.formats import SandboxId, Timestamp, make_router, render_error
from sandlot.api.native.images import RegistryBody
from sandlot.api.native.network import NetworkBody
from sandlot.api.native.output import Encoding, Logs, SseEncoder, encode
from sandlot.model.guest import Chunk, OutputStream
from sandlot.model.requests import CreateRequest
from sandlot.model.runs import DEFAULT_TIMEOUT, Run, RunState, RunWithOutput

router = make_router("runs", "/v1/one-shot-runs")


class RunBody(ExecBody):
    """The fields of an exec request, plus the create fields that apply to a single command."""

    timeout_seconds: Number = Field(0, description=f"Kill the command after this; {DEFAULT_TIMEOUT} if 0.")

    template: str = ""
    image: str = ""
    registry: RegistryBody = RegistryBody()
    labels: dict[str, str] = {}
    external: ExternalBody = ExternalBody()
    policy: str = ""
    network: NetworkBody | None = None
    disk_gb: Number = 0
    cpu: Annotated[Number | None, CreateBody.model_fields["cpu"]] = None
    memory: Annotated[Number | None, CreateBody.model_fields["memory"]] = None
    memory_mb: Integer | None = None
    shm_mb: Integer | None = None
    max_processes: Integer | None = None

    def to_create_request(self) -> CreateRequest:
        given = {name: getattr(self, name) for name in self.model_fields_set - ExecBody.model_fields.keys()}
        return CreateBody.model_construct(
            **given, credential_catalog=self.credential_catalog
        ).to_create_request()


class Timing(BaseModel):
    create_ms: int
    exec_ms: int
    cleanup_ms: int
    total_ms: int


class Links(BaseModel):
    logs: str


class RunStatus(BaseModel):
    run_id: str
    sandbox_id: SandboxId
    sandbox_name: str
    state: RunState
    exit_code: int | None = Field(description="128 + n if killed by signal n. Null if it did not exit.")
    timed_out: bool
    oom_killed: bool
    error: str | None
    cleanup_error: str | None = Field(description="Why deleting the sandbox failed. The server retries.")
    output_bytes: int
    created_at: Timestamp
    ended_at: Timestamp | None
    timing: Timing
    links: Links

    @classmethod
    def from_record(cls, run: Run, **more: object) -> Self:
        parts = [round(1000 * each) for each in (run.create_seconds, run.exec_seconds, run.cleanup_seconds)]
        return cls(
            run_id=run.id,
            timing=Timing(create_ms=parts[0], exec_ms=parts[1], cleanup_ms=parts[2], total_ms=sum(parts)),
            links=Links(logs=f"{router.prefix}/{run.id}/logs"),
            **{name: getattr(run, name) for name in cls.model_fields if hasattr(run, name)},
            **more,
        )


class RunView(RunStatus):
    stdout: str
    stderr: str
    truncated: bool = Field(description="The start of the output is no longer kept.")


class RunLogs(Logs):
    phase: RunState  # type: ignore[assignment]


def _view(run: Run, chunks: Sequence[Chunk], encoding: Encoding) -> RunView:
    stdout = b"".join(chunk.data for chunk in chunks if chunk.source is not OutputStream.STDERR)
    stderr = b"".join(chunk.data for chunk in chunks if chunk.source is OutputStream.STDERR)
    truncated = len(stdout) + len(stderr) < run.output_bytes
    return RunView.from_record(
        run, stdout=encode(stdout, encoding), stderr=encode(stderr, encoding), truncated=truncated
    )


@router.post("", openapi_extra=json_body_limit(96 << 20))
async def create_run(
    core: CoreDep, caller: CallerDep, body: RunBody, request: Request, detach: bool = False
) -> RunView:
    """Run a command in a temporary sandbox.

    Responds when the sandbox is deleted, or with `detach` when the command has started. If the client
    disconnects before the response, the run is cancelled.
    """
    async with cancel_on_disconnect(request.receive):
        result = await core.runs.run(caller, body.to_create_request(), body.request(), body.input(), detach)
    return _view(*result, body.encoding)


@router.get("/{run_id}")
async def get_run(core: CoreDep, caller: CallerDep, run_id: str, encoding: Encoding = "utf-8") -> RunView:
    """Get a run's status and output."""
    return _view(*await core.runs.get(caller, run_id), encoding)


@router.delete("/{run_id}")
async def cancel_run(core: CoreDep, caller: CallerDep, run_id: str, encoding: Encoding = "utf-8") -> RunView:
    """Cancel a run and wait until its sandbox is deleted. A finished run is unchanged."""
    return _view(*await core.runs.cancel(caller, run_id), encoding)


@router.get("/{run_id}/logs", response_model=RunLogs)
async def read_run_output(
    core: CoreDep,
    caller: CallerDep,
    run_id: str,
    cursor: int = 0,
    follow: bool = False,
    stream: bool = False,
    encoding: Encoding = "utf-8",
    last_event_id: Annotated[int | None, Header()] = None,
) -> RunLogs | EventStream:
    """Read or stream a run's output, like a command's logs. `phase` is the run's state."""
    if follow or stream:
        encoder = SseEncoder(cursor if last_event_id is None else last_event_id, encoding)
        return EventStream(_events(core.runs.follow(caller, run_id, encoder.cursor), encoder), render_error)
    run, chunks = await core.runs.get(caller, run_id, cursor)
    # An empty chunk at the end moves the cursor past output that is no longer kept.
    chunks = chunks or [Chunk(run.output_bytes, OutputStream.STDOUT, b"")]
    ended = run.ended_at is not None
    exit_code = run.exit_code if ended else None
    return RunLogs.page(chunks, cursor, encoding, ended, phase=run.state, exit_code=exit_code)


async def _events(updates: AsyncGenerator[RunWithOutput], encoder: SseEncoder) -> AsyncGenerator[bytes]:
    async with aclosing(updates):
        run, chunks = await anext(updates)
        yield sse("start", RunStatus.from_record(run))
        while True:
            for chunk in chunks:
                yield encoder.events(chunk)
            if run.ended_at is not None:
                break
            run, chunks = await anext(updates)
    yield encoder.events(Chunk(run.output_bytes, OutputStream.STDOUT, b"")) + encoder.exit(
        RunStatus.from_record(run)
    )
