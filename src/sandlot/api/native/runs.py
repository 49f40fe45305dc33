"""One-shot runs: one command in a sandbox that is made for it, and deleted after it."""

from collections.abc import AsyncGenerator, Sequence
from contextlib import aclosing
from typing import Annotated, Self

from fastapi import Header, Request
from pydantic import BaseModel, Field

from sandlot.api.native.commands import ExecBody
from sandlot.api.native.images import RegistryBody
from sandlot.api.native.network import NetworkBody
from sandlot.api.native.orders import CreateBody, ExternalBody
from sandlot.api.native.output import Encoding, Logs, Relay, encode
from sandlot.api.native.wire import SandboxId, Time, render, routes
from sandlot.api.web.bodies import json_up_to
from sandlot.api.web.callers import TheCaller, TheCore
from sandlot.api.web.shapes import Number, Whole
from sandlot.api.web.streams import EventStream, sse, while_connected
from sandlot.core.creating.drafts import Order
from sandlot.core.inside.runs import DEFAULT_TIMEOUT, Reading
from sandlot.model.guest import Chunk, Source
from sandlot.model.runs import Run, RunState

router = routes("runs", "/v1/one-shot-runs")


class RunBody(ExecBody):
    """The fields of an exec, and those of a create that make sense for one command."""

    timeout_seconds: Number = Field(0, description=f"Kill it after this; {DEFAULT_TIMEOUT} if 0.")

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
    memory_mb: Whole | None = None
    shm_mb: Whole | None = None
    max_processes: Whole | None = None

    def order(self) -> Order:
        given = {name: getattr(self, name) for name in self.model_fields_set - ExecBody.model_fields.keys()}
        return CreateBody.model_construct(**given, credential_catalog=self.credential_catalog).order()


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
    exit_code: int | None = Field(description="128 + n after signal n. Null if the command did not end.")
    timed_out: bool
    oom_killed: bool
    error: str | None
    cleanup_error: str | None = Field(description="Why the sandbox is not gone yet. The server tries again.")
    output_bytes: int
    created_at: Time
    ended_at: Time | None
    timing: Timing
    links: Links

    @classmethod
    def of(cls, run: Run, **more: object) -> Self:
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
    stdout = b"".join(chunk.data for chunk in chunks if chunk.source is not Source.STDERR)
    stderr = b"".join(chunk.data for chunk in chunks if chunk.source is Source.STDERR)
    truncated = len(stdout) + len(stderr) < run.output_bytes
    return RunView.of(
        run, stdout=encode(stdout, encoding), stderr=encode(stderr, encoding), truncated=truncated
    )


@router.post("", openapi_extra=json_up_to(96 << 20))
async def create_run(
    core: TheCore, caller: TheCaller, body: RunBody, request: Request, detach: bool = False
) -> RunView:
    """Answers when the sandbox is gone again, or with `detach` as soon as the command has started.

    If the client hangs up before the answer, the run is cancelled.
    """
    async with while_connected(request.receive):
        reading = await core.runs.run(caller, body.order(), body.request(), body.input(), detach)
    return _view(*reading, body.encoding)


@router.get("/{run_id}")
async def get_run(core: TheCore, caller: TheCaller, run_id: str, encoding: Encoding = "utf-8") -> RunView:
    return _view(*await core.runs.get(caller, run_id), encoding)


@router.delete("/{run_id}")
async def cancel_run(core: TheCore, caller: TheCaller, run_id: str, encoding: Encoding = "utf-8") -> RunView:
    """Answers when the sandbox is gone. A run that has ended stays as it is."""
    return _view(*await core.runs.cancel(caller, run_id), encoding)


@router.get("/{run_id}/logs", response_model=RunLogs)
async def read_run_output(
    core: TheCore,
    caller: TheCaller,
    run_id: str,
    cursor: int = 0,
    follow: bool = False,
    stream: bool = False,
    encoding: Encoding = "utf-8",
    last_event_id: Annotated[int | None, Header()] = None,
) -> RunLogs | EventStream:
    """As a command's logs, with the run's state for `phase`."""
    if follow or stream:
        relay = Relay(cursor if last_event_id is None else last_event_id, encoding)
        return EventStream(_events(core.runs.follow(caller, run_id, relay.cursor), relay), render)
    run, chunks = await core.runs.get(caller, run_id, cursor)
    # An empty chunk at the end moves the cursor past output that is no longer kept.
    chunks = chunks or [Chunk(run.output_bytes, Source.STDOUT, b"")]
    ended = run.ended_at is not None
    exit_code = run.exit_code if ended else None
    return RunLogs.page(chunks, cursor, encoding, ended, phase=run.state, exit_code=exit_code)


async def _events(readings: AsyncGenerator[Reading], relay: Relay) -> AsyncGenerator[bytes]:
    async with aclosing(readings):
        run, chunks = await anext(readings)
        yield sse("start", RunStatus.of(run))
        while True:
            for chunk in chunks:
                yield relay.events(chunk)
            if run.ended_at is not None:
                break
            run, chunks = await anext(readings)
    yield relay.events(Chunk(run.output_bytes, Source.STDOUT, b"")) + relay.exit(RunStatus.of(run))
