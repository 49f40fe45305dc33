"""A sandbox's metrics and logs."""

from contextlib import suppress
from typing import Annotated, Literal

from fastapi import Query, Response
from pydantic_core import to_json

from sandlot.api.common.bodies import StrictRouter
from sandlot.api.common.callers import CallerDep, CoreDep
from sandlot.api.common.times import format_time
from sandlot.api.vendors.e2b.formats import Json, SandboxRefDep, parse_ref
from sandlot.api.vendors.e2b.views import cpu_count
from sandlot.api.vendors.envd.runtime import json_response
from sandlot.core.monitoring.service import MAX_TAIL
from sandlot.core.service import Core
from sandlot.model.errors import NotFound, NotRunning
from sandlot.model.identity import Caller, Scope
from sandlot.model.sandbox import Sandbox, SandboxRef, State
from sandlot.model.usage import Sample
from sandlot.model.validation import check_range

router = StrictRouter()

Level = Literal["debug", "info", "warn", "error"]
TimestampParam = Annotated[int | None, Query(ge=0, le=10**15)]
LogLimit = Annotated[int, Query(ge=1, le=1000)]

_LEVELS = ("debug", "info", "warn", "error")
_MAX_IDS = 100


def is_at_least(level: str, least: Level) -> bool:
    return level in _LEVELS[_LEVELS.index(least) :]


async def _samples(core: Core, caller: Caller, sandbox: Sandbox) -> list[Sample]:
    samples = core.metrics.history(sandbox)
    if not samples and sandbox.state is State.RUNNING:
        return [(await core.metrics.live(caller, sandbox.id))[1]]
    return samples


def _metric_view(sandbox: Sandbox, sample: Sample) -> Json:
    return {
        "timestamp": format_time(sample.at),
        "timestampUnix": int(sample.at),
        "cpuCount": cpu_count(sandbox),
        "cpuUsedPct": round(sample.cpu_percent, 2),
        "memUsed": int(sample.memory_bytes),
        "memTotal": sandbox.spec.limits.memory_mb << 20,
        "memCache": int(sample.cache_bytes),
        "diskUsed": int(sample.disk_bytes),
        "diskTotal": sandbox.spec.disk_mb << 20,
    }


@router.get("/sandboxes/{id}/metrics")
async def get_metrics(
    core: CoreDep,
    caller: CallerDep,
    ref: SandboxRefDep,
    start: TimestampParam = None,
    end: TimestampParam = None,
) -> Response:
    sandbox = await core.sandboxes.get(caller, ref)
    return json_response(
        [
            _metric_view(sandbox, sample)
            for sample in await _samples(core, caller, sandbox)
            if (start or 0) <= int(sample.at) and (end is None or int(sample.at) <= end)
        ]
    )


@router.get("/sandboxes/metrics")
async def get_latest_metrics(
    core: CoreDep, caller: CallerDep, sandbox_ids: Annotated[list[str], Query()]
) -> Response:
    """Return the latest metrics. Sandboxes that are not running are omitted."""
    ids = {id for each in sandbox_ids for id in each.split(",") if id}
    check_range("the number of sandbox_ids", len(ids), 0, _MAX_IDS)
    latest = {}
    for id in sorted(ids):
        with suppress(NotFound, NotRunning):
            sandbox = await core.sandboxes.get(caller, parse_ref(id))
            if sandbox.state is State.RUNNING:
                latest[id] = _metric_view(sandbox, (await _samples(core, caller, sandbox))[-1])
    return json_response({"sandboxes": latest})


async def _log_entries(core: Core, caller: Caller, ref: SandboxRef) -> list[tuple[int, Json]]:
    """Return (time in ms, entry) pairs, oldest first. An output line has its command's start time."""
    sandbox = await core.sandboxes.get(caller, ref)
    found = [
        (
            step.at,
            step.type,
            "error" if step.state is State.FAILED else "info",
            {"reason": step.data["reason"]},
        )
        for step in await core.events.timeline(sandbox)
    ]
    if sandbox.state is State.RUNNING and Scope.EXEC in caller.scopes:
        with suppress(NotRunning):
            lines, _ = await core.logs.tail(caller, sandbox.id, MAX_TAIL)
            found += [
                (
                    it.command.started_at,
                    it.text,
                    "info",
                    {"pid": str(it.command.pid), "stream": it.source.name.lower()},
                )
                for it in lines
            ]
    return [
        (int(at * 1000), {"timestamp": format_time(at), "message": message, "level": level, "fields": fields})
        for at, message, level, fields in sorted(found, key=lambda entry: entry[0])
    ]


def _format_log_line(entry: Json) -> str:
    """Format a line as JSON: E2B's CLI parses each line and filters by `logger`."""
    logger = "process" if "pid" in entry["fields"] else "sandbox"
    return to_json(
        {"level": entry["level"], "logger": logger, "message": entry["message"], **entry["fields"]}
    ).decode()


@router.get("/sandboxes/{id}/logs")
async def get_old_logs(
    core: CoreDep, caller: CallerDep, ref: SandboxRefDep, start: TimestampParam = None, limit: LogLimit = 1000
) -> Response:
    entries = [entry for at, entry in await _log_entries(core, caller, ref) if at >= (start or 0)][:limit]
    lines = [{"timestamp": entry["timestamp"], "line": _format_log_line(entry)} for entry in entries]
    return json_response({"logs": lines, "logEntries": entries})


@router.get("/v2/sandboxes/{id}/logs")
async def get_logs(
    core: CoreDep,
    caller: CallerDep,
    ref: SandboxRefDep,
    cursor: TimestampParam = None,
    limit: LogLimit = 1000,
    direction: Literal["forward", "backward"] = "forward",
    level: Level = "debug",
    search: Annotated[str, Query(max_length=256)] = "",
) -> Response:
    step = 1 if direction == "forward" else -1
    entries = [
        entry
        for at, entry in (await _log_entries(core, caller, ref))[::step]
        if (cursor is None or step * at >= step * cursor)
        and is_at_least(entry["level"], level)
        and search in entry["message"]
    ]
    return json_response({"logs": entries[:limit]})
