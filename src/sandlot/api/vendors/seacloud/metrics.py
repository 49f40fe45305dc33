"""Sandbox resource metrics, in the control plane's format and in the runtime's."""

import asyncio
import math
from contextlib import suppress
from typing import Annotated

from fastapi import Query, Response

from sandlot.api.common.bodies import StrictRouter
from sandlot.api.common.callers import CallerDep, CoreDep
from sandlot.api.common.times import format_time
from sandlot.api.vendors.envd.dialect import Json, RequestContext
from sandlot.api.vendors.envd.runtime import json_response
from sandlot.api.vendors.seacloud.formats import SandboxRefDep, format_id, parse_ref
from sandlot.api.vendors.seacloud.views import STATES
from sandlot.core.service import Core
from sandlot.model import sandbox as model
from sandlot.model import validation
from sandlot.model.errors import NotFound
from sandlot.model.sandbox import Sandbox, State
from sandlot.model.usage import Counters, Sample

router = StrictRouter()

_MAX_SANDBOXES = 100
_RATES = {
    "diskReadOpsPerSecond": "disk_reads",
    "diskWriteOpsPerSecond": "disk_writes",
    "diskReadBytesPerSecond": "disk_read_bytes",
    "diskWriteBytesPerSecond": "disk_written_bytes",
    "networkRecvPacketsPerSecond": "received_packets",
    "networkRecvErrorsPerSecond": "received_errors",
    "networkRecvDropsPerSecond": "received_drops",
    "networkSentPacketsPerSecond": "sent_packets",
    "networkSentErrorsPerSecond": "sent_errors",
    "networkSentDropsPerSecond": "sent_drops",
}


def _cpu_fields(cores: float, rates: Counters) -> Json:
    """Return CPU usage. The total is exact, but the kernel splits it into user and system in ticks.

    If there is no split, all time counts as user time.
    """
    user, system = rates.cpu_user_seconds, rates.cpu_system_seconds
    if user is None or system is None:
        return {"cpuUserRate": round(cores, 4)}
    share = system / (user + system) if system else 0
    return {"cpuUserRate": round(cores * (1 - share), 4), "cpuSystemRate": round(cores * share, 4)}


def _metrics_view(core: Core, sandbox: Sandbox, sample: Sample, rates: Counters) -> Json:
    view: Json = {"sandboxID": format_id(sandbox.id), "collectedAt": format_time(sample.at)}
    if sandbox.state is not State.RUNNING:
        return view | {"error": f"the sandbox is {STATES[sandbox.state]}"}
    limits = sandbox.spec.limits
    memory = limits.memory_mb << 20
    return view | {
        **_cpu_fields(sample.cpu_percent / 100 * limits.cpu, rates),
        **{name: round(rate, 1) for name, it in _RATES.items() if (rate := getattr(rates, it)) is not None},
        "memoryAvailableBytes": max(memory - int(sample.memory_bytes), 0),
        "memoryUsagePercent": round(100 * sample.memory_bytes / memory, 2),
        "networkRecvBytesPerSecond": round(sample.received_bytes_per_second, 1),
        "networkSentBytesPerSecond": round(sample.sent_bytes_per_second, 1),
        "taskCurrent": int(sample.tasks),
        "taskMax": core.sandboxes.max_processes(sandbox),
    }


@router.get("/sandboxes/metrics")
async def list_metrics(
    core: CoreDep,
    caller: CallerDep,
    sandbox_ids: str = "",
    limit: Annotated[int, Query(ge=0, le=_MAX_SANDBOXES)] = 0,
) -> Response:
    """List metrics for the named sandboxes that exist, or by default for all running sandboxes."""
    refs = dict.fromkeys(parse_ref(it.strip()) for it in sandbox_ids.split(",") if it.strip())
    validation.check_range("the number of sandbox_ids", len(refs), 0, _MAX_SANDBOXES)
    running = model.SandboxQuery(states=frozenset([State.RUNNING]), limit=_MAX_SANDBOXES)
    found = [] if refs else await core.sandboxes.find(caller, running)
    for ref in refs:
        with suppress(NotFound):
            found.append(await core.sandboxes.get(caller, ref))
    found = found[: limit or _MAX_SANDBOXES]
    samples = await asyncio.gather(*map(core.metrics.current_sample, found))
    rates = await asyncio.gather(*map(core.metrics.rates, found))
    items = [_metrics_view(core, *each) for each in zip(found, samples, rates, strict=True)]
    by_id = {item["sandboxID"]: item for item in items}
    return json_response({"collectedAt": format_time(core.now()), "items": items, "sandboxes": by_id})


@router.get("/sandboxes/{id}/metrics")
async def get_metrics(core: CoreDep, caller: CallerDep, ref: SandboxRefDep) -> Response:
    found = await core.sandboxes.get(caller, ref)
    (sandbox, sample), rates = await asyncio.gather(
        core.metrics.live(caller, found.id), core.metrics.rates(found)
    )
    return json_response(_metrics_view(core, sandbox, sample, rates))


async def runtime_metrics(ctx: RequestContext) -> Response:
    sandbox, sample = await ctx.core.metrics.live(ctx.caller, ctx.sandbox.id)
    limits = sandbox.spec.limits
    return json_response(
        {
            "ts": int(sample.at),
            "cpu_count": math.ceil(limits.cpu),
            "cpu_used_pct": round(sample.cpu_percent, 2),
            "mem_total": limits.memory_mb << 20,
            "mem_used": int(sample.memory_bytes),
            "mem_total_mib": limits.memory_mb,
            "mem_used_mib": int(sample.memory_bytes) >> 20,
            "mem_cache": int(sample.cache_bytes),
            "disk_used": int(sample.disk_bytes),
            "disk_total": sandbox.spec.disk_mb << 20,
            "net_rx_bytes": int(sample.received_bytes),
            "net_tx_bytes": int(sample.sent_bytes),
        }
    )
