"""The public interface of quotas: the limits of each tenant, and its usage."""

from sandlot.core.quotas.quotas import Level, Quotas
from sandlot.core.quotas.usage_summary import QuotaCheck, Status, Step, UsageSummaries, UsageSummary

__all__ = ["Level", "QuotaCheck", "Quotas", "Status", "Step", "UsageSummaries", "UsageSummary"]
