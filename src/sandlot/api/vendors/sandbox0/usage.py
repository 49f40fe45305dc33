"""Usage windows, which are the core's billing events, and the tenant's quota."""

from typing import Annotated

from fastapi import Query

from sandlot.api.common.callers import CallerDep, CoreDep
from sandlot.api.vendors.sandbox0.formats import (
    Json,
    Reply,
    format_id,
    format_time,
    make_router,
    success_reply,
    team_id_for,
)
from sandlot.core.service import Core
from sandlot.model.errors import Invalid, NotFound, suggest
from sandlot.model.events import Event, EventQuery
from sandlot.model.identity import Caller
from sandlot.model.sandbox import State

router = make_router("")

_RUNTIME = "sandbox.runtime_mib_milliseconds"
_UNLIMITED_RATES = {
    "api_requests": "requests",
    "sandbox_claims": "claims",
    "network_egress_bytes": "bytes",
    "network_ingress_bytes": "bytes",
}


def _window_view(event: Event) -> Json:
    assert event.sandbox_id
    sandbox_id, seconds = format_id(event.sandbox_id), event.data["seconds"]
    return {
        "window_id": str(event.id),
        "window_type": _RUNTIME,
        "subject_type": "sandbox",
        "subject_id": sandbox_id,
        "sandbox_id": sandbox_id,
        "window_start": format_time(event.at - seconds),
        "window_end": format_time(event.at),
        "value": event.data["memory_mb"] * round(seconds * 1000),
        "unit": "mib_milliseconds",
        "recorded_at": format_time(event.at),
    }


@router.get("/usage/windows")
async def list_windows(
    core: CoreDep,
    caller: CallerDep,
    cursor: Annotated[str, Query(pattern=r"^[0-9]{0,18}$")] = "",
    limit: int = 100,
    window_type: str = "",
) -> Reply:
    """List one window for each completed period in which a sandbox ran."""
    if window_type not in ("", _RUNTIME):
        raise Invalid(f"window_type: this server records only {_RUNTIME}.", field="window_type")
    after = int(cursor or 0)
    events = await core.events.read(
        caller, EventQuery(types=("billing.sandbox-hour",), after=after, limit=limit)
    )
    return success_reply(
        {
            "windows": [_window_view(it) for it in events],
            "next_cursor": str(events[-1].id if events else after),
        }
    )


async def _quotas(core: Core, caller: Caller) -> dict[str, Json]:
    def row(dimension: str, kind: str, unit: str, current: float | None, limit: float | None = None) -> Json:
        source = "region_default" if limit == core.quotas.default.ephemeral else "team_override"
        return {
            "team_id": team_id_for(caller.owner),
            "dimension": dimension,
            "kind": kind,
            "unit": unit,
            "limit_value": limit,
            "current": current,
            "remaining": None if limit is None else max(limit - (current or 0), 0),
            "unlimited": limit is None,
            "source": "unlimited" if limit is None else source,
            "interval_ms": None,
            "burst_value": None,
        }

    summary, limit = (
        await core.usage_summaries.get(caller),
        (await core.quotas.for_sandboxes(caller.owner)).ephemeral,
    )
    held = sum(check.used for check in summary.checks if check.resource == "ephemeral_sandboxes")
    paused = summary.sandboxes[State.PAUSED] + summary.sandboxes[State.STOPPED]
    rows = [
        row("active_sandboxes", "capacity", "count", held, limit),  # includes paused sandboxes
        row("paused_sandboxes", "capacity", "count", paused),
        *(row(dimension, "rate", unit, None) for dimension, unit in _UNLIMITED_RATES.items()),
    ]
    return {it["dimension"]: it for it in rows}


@router.get("/quotas")
async def list_quotas(core: CoreDep, caller: CallerDep) -> Reply:
    return success_reply(list((await _quotas(core, caller)).values()))


@router.get("/quotas/{dimension}")
async def get_quota(core: CoreDep, caller: CallerDep, dimension: str) -> Reply:
    quotas = await _quotas(core, caller)
    if dimension not in quotas:
        message = f"there is no quota {dimension[:64]!r}. {suggest(dimension[:64], quotas)}"
        raise NotFound(message, code="quota_not_found")
    return success_reply(quotas[dimension])
