"""The public interface of monitoring: logs, metrics and probes."""

from sandlot.core.monitoring.logs import MAX_TAIL, Logs
from sandlot.core.monitoring.metrics import IDLE_SAMPLE_STRIDE, Metrics
from sandlot.core.monitoring.probes import Probes

__all__ = ["IDLE_SAMPLE_STRIDE", "MAX_TAIL", "Logs", "Metrics", "Probes"]
