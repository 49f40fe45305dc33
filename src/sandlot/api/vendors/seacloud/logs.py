"""A sandbox's log: its startup events and the output of its background processes."""

from contextlib import suppress
from typing import Annotated, Literal, NamedTuple, get_args

from fastapi import Query, Response

from sandlot.api.common.bodies import StrictRouter
from sandlot.api.common.callers import CallerDep, CoreDep
from sandlot.api.common.times import format_time
from sandlot.api.vendors.envd.dialect import Json
from sandlot.api.vendors.envd.runtime import json_response
from sandlot.api.vendors.seacloud import views
from sandlot.api.vendors.seacloud.formats import SandboxRefDep, format_id
from sandlot.core.monitoring.service import MAX_TAIL
from sandlot.core.service import Core
from sandlot.model.errors import NotRunning
from sandlot.model.identity import Caller, Scope
from sandlot.model.sandbox import Sandbox, State

router = StrictRouter()

Level = Literal["debug", "info", "warn", "error"]

_MAX_PAGE_SIZE = 1000
_MIN_MICROSECOND_CURSOR = 10**14  # a smaller cursor is a caller's own timestamp in milliseconds


class _Entry(NamedTuple):
    at: float
    level: Level
    message: str
    fields: dict[str, str]


async def _entries(core: Core, caller: Caller, sandbox: Sandbox) -> list[_Entry]:
    """Return log entries, oldest first. An output line has the start time of its process."""
    found = []
    steps = await core.events.timeline(sandbox)
    for step in steps:
        assert step.state
        level: Level = "error" if step.state is State.FAILED else "info"
        fields = {"source": "lifecycle", "phase": views.STATES[step.state]}
        found.append(_Entry(step.at, level, views.describe_transition(step), fields))
    if steps and (why := views.diagnostic(sandbox)):
        found.append(found[-1]._replace(message=f"{why.message} {why.recommendation}"))
    # Reading would resume a paused sandbox, and a starting sandbox may have no agent for a long time.
    if sandbox.state in (State.RUNNING, State.STOPPED, State.FAILED) and Scope.EXEC in caller.scopes:
        with suppress(NotRunning):
            for line in (await core.logs.tail(caller, sandbox.id, MAX_TAIL))[0]:
                fields = {"source": line.source.name.lower(), "cmdId": line.command.id}
                found.append(_Entry(line.command.started_at, "info", line.text, fields))
    return sorted(found, key=lambda entry: entry.at)


def _with_cursors(entries: list[_Entry]) -> list[tuple[int, _Entry]]:
    """Assign unique cursors, in microseconds, so that a page can end between lines of one process."""
    marked, cursor = [], 0
    for entry in entries:
        cursor = max(int(entry.at * 10**6), cursor + 1)
        marked.append((cursor, entry))
    return marked


@router.get("/sandboxes/{id}/logs")
async def get_logs(
    core: CoreDep,
    caller: CallerDep,
    ref: SandboxRefDep,
    cursor: Annotated[int, Query(ge=0)] = 0,
    limit: Annotated[int, Query(ge=0, le=_MAX_PAGE_SIZE)] = 0,
    direction: Literal["forward", "backward"] = "forward",
    level: Level = "debug",
    search: Annotated[str, Query(max_length=256)] = "",
) -> Response:
    sandbox, limit = await core.sandboxes.get(caller, ref), limit or _MAX_PAGE_SIZE
    levels = get_args(Level)[get_args(Level).index(level) :]
    step = 1 if direction == "forward" else -1
    if 0 < cursor < _MIN_MICROSECOND_CURSOR:
        cursor = 1000 * cursor + 999 * (step < 0)
    every = _with_cursors(await _entries(core, caller, sandbox))[::step]
    ahead = [(mark, entry) for mark, entry in every if not cursor or step * mark >= step * cursor]
    found = [(mark, it) for mark, it in ahead if it.level in levels and search in it.message]
    body: Json = {
        "logs": [
            {"timestamp": format_time(it.at), "message": it.message, "level": it.level, "fields": it.fields}
            for _, it in found[:limit]
        ],
        "hasMore": len(found) > limit,
        "query": {
            "sandboxID": format_id(sandbox.id),
            "direction": direction,
            "limit": limit,
            "level": level,
            "search": search,
        },
    }
    if found:
        body["nextCursor"] = found[:limit][-1][0] + step
    else:
        body["diagnostic"] = _empty_diagnostic(sandbox, filtered=bool(ahead), paged=bool(every))
    return json_response(body)


def _empty_diagnostic(sandbox: Sandbox, *, filtered: bool, paged: bool) -> Json:
    if filtered:
        reason, message = "filters_applied", "No entry matches level and search. Try without them."
    elif paged:
        reason, message = "cursor_window_empty", "There are no entries beyond this cursor."
    else:
        reason, message = "no_logs_yet", "No process has written anything, and older entries have expired."
    if sandbox.state is State.PAUSED:
        message += " A paused sandbox's output can be read once it is connected to."
    return {"reason": reason, "message": message}
