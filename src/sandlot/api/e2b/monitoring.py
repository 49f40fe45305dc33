"""A sandbox's metrics and logs."""

from contextlib import suppress
from typing import Annotated, Literal

from fastapi import Query, Response

from sandlot.api.e2b.views import cpu_count
from sandlot.api.e2b.wire import Json, TheSandbox
from sandlot.api.envd.runtime import json_response
from sandlot.api.web.bodies import StrictRouter
from sandlot.api.web.callers import TheCaller, TheCore
from sandlot.api.web.times import spell_time
from sandlot.core.inside.logs import MAX_TAIL
from sandlot.core.records import Ref
from sandlot.core.service import Core
from sandlot.model.errors import NotRunning
from sandlot.model.identity import Caller, Scope
from sandlot.model.sandbox import State

router = StrictRouter()

Level = Literal["debug", "info", "warn", "error"]
Moment = Annotated[int | None, Query(ge=0, le=10**15)]
Count = Annotated[int, Query(ge=1, le=1000)]

_LEVELS = ("debug", "info", "warn", "error")


@router.get("/sandboxes/{id}/metrics")
async def get_metrics(
    core: TheCore, caller: TheCaller, ref: TheSandbox, start: Moment = None, end: Moment = None
) -> Response:
    sandbox = await core.sandboxes.get(caller, ref)
    samples = core.metrics.recent(sandbox)
    if not samples and sandbox.state is State.RUNNING:
        samples = [(await core.metrics.live(caller, sandbox.id))[1]]
    return json_response(
        [
            {
                "timestamp": spell_time(sample.at),
                "timestampUnix": int(sample.at),
                "cpuCount": cpu_count(sandbox),
                "cpuUsedPct": round(sample.cpu_percent, 2),
                "memUsed": int(sample.memory_bytes),
                "memTotal": sandbox.spec.limits.memory_mb << 20,
                "memCache": int(sample.cache_bytes),
                "diskUsed": int(sample.disk_bytes),
                "diskTotal": sandbox.spec.disk_mb << 20,
            }
            for sample in samples
            if (start or 0) <= int(sample.at) and (end is None or int(sample.at) <= end)
        ]
    )


async def _entries(core: Core, caller: Caller, ref: Ref) -> list[tuple[int, Json]]:
    """Oldest first, each after its time in milliseconds. A line has the time at which its command started."""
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
        (int(at * 1000), {"timestamp": spell_time(at), "message": message, "level": level, "fields": fields})
        for at, message, level, fields in sorted(found, key=lambda entry: entry[0])
    ]


@router.get("/sandboxes/{id}/logs")
async def get_old_logs(
    core: TheCore, caller: TheCaller, ref: TheSandbox, start: Moment = None, limit: Count = 1000
) -> Response:
    entries = [entry for at, entry in await _entries(core, caller, ref) if at >= (start or 0)][:limit]
    lines = [{"timestamp": entry["timestamp"], "line": entry["message"]} for entry in entries]
    return json_response({"logs": lines, "logEntries": entries})


@router.get("/v2/sandboxes/{id}/logs")
async def get_logs(
    core: TheCore,
    caller: TheCaller,
    ref: TheSandbox,
    cursor: Moment = None,
    limit: Count = 1000,
    direction: Literal["forward", "backward"] = "forward",
    level: Level = "debug",
    search: Annotated[str, Query(max_length=256)] = "",
) -> Response:
    step = 1 if direction == "forward" else -1
    entries = [
        entry
        for at, entry in (await _entries(core, caller, ref))[::step]
        if (cursor is None or step * at >= step * cursor)
        and entry["level"] in _LEVELS[_LEVELS.index(level) :]
        and search in entry["message"]
    ]
    return json_response({"logs": entries[:limit]})
