"""A sandbox's recent samples, as time series."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from itertools import groupby
from statistics import fmean
from typing import Annotated, Literal

from fastapi import Query
from pydantic import AwareDatetime

from sandlot.api.common.callers import CallerDep, CoreDep
from sandlot.api.vendors.sandbox0.formats import (
    Json,
    Reply,
    SandboxRefDep,
    format_time,
    make_router,
    success_reply,
)
from sandlot.core.monitoring.service import IDLE_SAMPLE_STRIDE
from sandlot.model.errors import Invalid, suggest
from sandlot.model.sandbox import Limits
from sandlot.model.usage import Sample

router = make_router("/sandboxes/{id}/metrics")

Statistic = Literal["auto", "average", "last", "maximum", "minimum", "rate"]
SampleGetter = Callable[[Sample, Limits], float]


@dataclass(frozen=True, slots=True)
class Series:
    metric: str
    unit: str
    description: str
    value: SampleGetter
    rate: SampleGetter | None = None  # set only for counters
    direction: str = ""

    @property
    def kind(self) -> str:
        return "counter" if self.rate else "gauge"


def _cores(sample: Sample, limits: Limits) -> float:
    return sample.cpu_percent / 100 * limits.cpu


def _memory(_: Sample, limits: Limits) -> float:
    return limits.memory_mb << 20


_SERIES = (
    Series("sandbox.cpu.limit", "cores", "The CPU limit", lambda _, limits: limits.cpu),
    Series("sandbox.cpu.time", "seconds", "CPU time since the start", lambda it, _: it.cpu_seconds, _cores),
    Series("sandbox.cpu.usage", "cores", "Cores in use", _cores),
    Series("sandbox.cpu.utilization", "ratio", "Share of the CPU limit", lambda it, _: it.cpu_percent / 100),
    Series("sandbox.memory.limit", "bytes", "The memory limit", _memory),
    Series(
        "sandbox.memory.usage", "bytes", "With page cache", lambda it, _: it.memory_bytes + it.cache_bytes
    ),
    Series("sandbox.memory.working_set", "bytes", "Without page cache", lambda it, _: it.memory_bytes),
    Series(
        "sandbox.memory.available",
        "bytes",
        "The limit less the working set",
        lambda it, limits: max(_memory(it, limits) - it.memory_bytes, 0),
    ),
    Series(
        "sandbox.memory.utilization",
        "ratio",
        "The working set's share of the limit",
        lambda it, limits: it.memory_bytes / _memory(it, limits),
    ),
    Series(
        "sandbox.network.io",
        "bytes",
        "Traffic since the start",
        lambda it, _: it.received_bytes,
        lambda it, _: it.received_bytes_per_second,
        "receive",
    ),
    Series(
        "sandbox.network.io",
        "bytes",
        "Traffic since the start",
        lambda it, _: it.sent_bytes,
        lambda it, _: it.sent_bytes_per_second,
        "transmit",
    ),
    Series("sandbox.process.count", "count", "Processes and threads", lambda it, _: it.tasks),
    Series("sandbox.rootfs.writable.usage", "bytes", "Used on its disk", lambda it, _: it.disk_bytes),
)
_SERIES_BY_NAME = {series.metric: series for series in _SERIES}
_NOT_MEASURED = ("sandbox.network.errors", "sandbox.rootfs.writable.inodes")
_RATE_UNITS = {"bytes": "bytes_per_second", "seconds": "cores"}
_AGGREGATES: dict[str, Callable[[Sequence[float]], float]] = {
    "average": fmean,
    "rate": fmean,
    "last": lambda values: values[-1],
    "maximum": max,
    "minimum": min,
}


def _view(series: Series, statistic: str, steps: list[list[Sample]], limits: Limits) -> Json:
    if statistic == "auto":
        statistic = "rate" if series.rate else "average"
    read, unit = series.value, series.unit
    if statistic == "rate":
        if not series.rate:
            raise Invalid(f"statistic: {series.metric} is a gauge, and has no rate.", field="statistic")
        read, unit = series.rate, _RATE_UNITS[unit]
    points = [
        {"time": format_time(step[-1].at), "value": _AGGREGATES[statistic]([read(it, limits) for it in step])}
        for step in steps
    ]
    return {
        "metric": series.metric,
        "kind": series.kind,
        "unit": unit,
        "statistic": statistic,
        "dimensions": {"direction": series.direction} if series.direction else {},
        "segments": [{"points": points}] if points else [],
    }


@router.get("")
async def get_metrics(
    core: CoreDep,
    caller: CallerDep,
    ref: SandboxRefDep,
    start_time: AwareDatetime | None = None,
    end_time: AwareDatetime | None = None,
    metrics: Annotated[list[str] | None, Query()] = None,
    step_seconds: Annotated[int, Query(ge=1, le=86400)] = 1,
    statistic: Statistic = "auto",
    max_points: Annotated[int, Query(ge=1, le=100_000)] = 1000,
) -> Reply:
    wanted = [name for names in metrics or () for name in names.split(",") if name] or list(_SERIES_BY_NAME)
    for name in wanted:
        if name not in (*_SERIES_BY_NAME, *_NOT_MEASURED):
            raise Invalid(
                f"metrics: there is no {name[:64]!r}. {suggest(name[:64], _SERIES_BY_NAME)}", field="metrics"
            )
    sandbox, settings, now = await core.sandboxes.get(caller, ref), core.settings, core.now()
    end = end_time.timestamp() if end_time else now
    start = start_time.timestamp() if start_time else end - settings.metrics_retention
    if not 0 <= start < end:
        raise Invalid("start_time must be after 1970, and before end_time.", field="start_time")
    step = max(step_seconds, math.ceil((end - start) / max_points))
    samples = core.metrics.history(sandbox, start, end)
    steps = [list(group) for _, group in groupby(samples, lambda it: (end - it.at) // step)]
    span = {"start_time": format_time(start), "end_time": format_time(end)}
    reasons = {name: "no_data" if name in _SERIES_BY_NAME else "unsupported" for name in wanted}
    gaps = [
        {"metric": name, "reason": why, **span}
        for name, why in reasons.items()
        if not samples or name not in _SERIES_BY_NAME
    ]
    freshness: Json = {"status": "missing"}
    if samples:
        age = now - samples[-1].at
        status = "fresh" if age <= 2 * IDLE_SAMPLE_STRIDE * settings.metrics_interval else "stale"
        freshness = {"status": status, "newest_observed_at": format_time(samples[-1].at), "age_seconds": age}
    series = [_view(it, statistic, steps, sandbox.spec.limits) for it in _SERIES if it.metric in wanted]
    return success_reply(
        span
        | {
            "step_seconds": step,
            "series": series,
            "freshness": freshness,
            "gaps": gaps,
            "partial": bool(gaps),
        }
    )


@router.get("/catalog")
async def get_catalog(core: CoreDep, caller: CallerDep, ref: SandboxRefDep) -> Reply:
    await core.sandboxes.get(caller, ref)
    rows = [
        {
            "name": it.metric,
            "kind": it.kind,
            "unit": it.unit,
            "dimensions": ["direction"] if it.direction else [],
            "description": it.description,
        }
        for it in _SERIES_BY_NAME.values()
    ]
    return success_reply({"metrics": rows})
