"""Server metrics for Prometheus. No label names a tenant or a sandbox."""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass

from fastapi.responses import PlainTextResponse
from prometheus_client import PROCESS_COLLECTOR, Metric, generate_latest
from prometheus_client.core import CounterMetricFamily, GaugeMetricFamily
from prometheus_client.registry import Collector

from sandlot.api.common.callers import CallerDep, CoreDep
from sandlot.api.common.tracing import REQUEST_METRICS, flush_request_log
from sandlot.api.native.formats import make_router
from sandlot.core.service import Capability

router = make_router("server", prefix="")


class _MetricsResponse(PlainTextResponse):
    media_type = "text/plain; version=0.0.4"


@dataclass
class _StaticCollector(Collector):
    metrics: list[Metric]

    def collect(self) -> Iterable[Metric]:
        return self.metrics


def _gauge(name: str, help_text: str, value: float) -> Metric:
    return GaugeMetricFamily(f"sandlot_{name}", help_text, value)


def _labeled_metric(
    label: str,
    kind: type[CounterMetricFamily | GaugeMetricFamily],
    name: str,
    help_text: str,
    values: Mapping[str, int],
) -> Metric:
    family = kind(f"sandlot_{name}", help_text, labels=[label])
    for key, value in values.items():
        family.add_metric([key], value)
    return family


@router.get("/metrics", response_class=_MetricsResponse)
async def prometheus_metrics(core: CoreDep, caller: CallerDep) -> _MetricsResponse:
    """Get the server's metrics in Prometheus format. Operator only."""
    pools = core.pools.list_statuses(caller)
    flush_request_log()
    states = {state.value: count for state, count in (await core.server.count_by_state()).items()}
    headroom = core.server.headroom()
    claims = {"hit": sum(pool.hits for pool in pools), "miss": sum(pool.misses for pool in pools)}
    host = [
        _gauge(
            "host_memory_available_ratio", "The host's free share of memory.", headroom.memory_percent / 100
        ),
        _gauge(
            "host_disk_available_bytes", "Free space on the data directory's disk.", headroom.disk_mb << 20
        ),
    ]
    leader = _gauge("leader", "Whether this replica leads.", core.server.is_leader)
    metrics = [
        _labeled_metric("state", GaugeMetricFamily, "sandboxes", "Sandboxes that exist.", states),
        _labeled_metric(
            "type", CounterMetricFamily, "events", "Events written to the log.", core.events.counts
        ),
        _labeled_metric(
            "result", CounterMetricFamily, "pool_claims", "Creates, by warm pool hit or miss.", claims
        ),
        _labeled_metric(
            "result",
            CounterMetricFamily,
            "webhook_attempts",
            "Webhook delivery attempts.",
            core.webhooks.attempts,
        ),
        _gauge("pool_size", "Warm sandboxes wanted.", sum(pool.size for pool in pools)),
        _gauge("pool_ready", "Warm sandboxes waiting.", sum(pool.ready for pool in pools)),
        _gauge("runs", "One-shot runs under way.", core.runs.active_count),
        *(host if core.server.supports(Capability.HEADROOM) else ()),
        *([leader] if core.server.replicated else ()),
        *REQUEST_METRICS.collect(),
        *PROCESS_COLLECTOR.collect(),
    ]
    for metric in metrics:  # drop the `_created` series that prometheus_client adds
        metric.samples = [sample for sample in metric.samples if not sample.name.endswith("_created")]
    return _MetricsResponse(generate_latest(_StaticCollector(metrics)))
