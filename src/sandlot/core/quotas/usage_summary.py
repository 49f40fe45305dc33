"""A tenant's usage compared with its quota, with suggested next steps."""

from collections import Counter
from dataclasses import dataclass
from typing import Literal

from sandlot.core.context import Context
from sandlot.core.images.references import image_bytes
from sandlot.core.images.template_records import count_templates
from sandlot.core.quotas.admission import Admission
from sandlot.core.quotas.quotas import Quotas
from sandlot.core.storage.catalog import stored_bytes
from sandlot.model import validation
from sandlot.model.errors import Unavailable
from sandlot.model.identity import Caller, Owner, Scope
from sandlot.model.quota import to_gb
from sandlot.model.sandbox import Sandbox, SandboxQuery, State, Tier

Status = Literal["ok", "warning", "exhausted"]

_WARNING_RATIO = 0.8
_USAGE_MESSAGES = {
    "storage_gb": "Your snapshots and volumes take {used:.3g} of {limit:g} GiB.",
    "templates": "You have {used:g} of {limit:g} templates.",
    "image_gb": "Your images, templates and build cache take {used:.3g} of {limit:g} GiB.",
}


@dataclass(frozen=True, slots=True)
class QuotaCheck:
    resource: str  # the same name as in a quota error
    status: Status
    used: float
    limit: float | None
    remaining: float | None


@dataclass(frozen=True, slots=True)
class Step:
    reason: str
    message: str


@dataclass(frozen=True, slots=True)
class UsageSummary:
    owner: Owner
    status: Status | Literal["unavailable"]
    sandboxes: dict[State, int]
    by_external_user: dict[str, int]
    by_external_project: dict[str, int]
    cpu: float  # the sum of the limits of running and paused sandboxes
    memory_mb: int
    checks: list[QuotaCheck]
    next_steps: list[Step]


def _check(resource: str, used: float, limit: float | None) -> QuotaCheck:
    if limit is None:
        return QuotaCheck(resource, "ok", used, None, None)
    status: Status = "exhausted" if used >= limit else "warning" if used >= _WARNING_RATIO * limit else "ok"
    return QuotaCheck(resource, status, used, limit, max(limit - used, 0))


def _next_step(check: QuotaCheck, sandboxes: list[Sandbox]) -> Step:
    if held := _USAGE_MESSAGES.get(check.resource):
        held = held.format(used=check.used, limit=check.limit)
        return Step(check.resource, f"{held} Delete one, or ask for a higher quota.")
    tier, _, what = check.resource.partition("_")
    states = Counter(sandbox.state for sandbox in sandboxes if sandbox.spec.tier == tier)
    if what == "disk_gb" and states[State.DETACHED]:
        advice = f"Purge disks that soft deletes kept ({states[State.DETACHED]})"
    elif inactive := states[State.STOPPED] + states[State.FAILED]:
        advice = f"Delete stopped or failed sandboxes ({inactive}), which count too"
    else:
        advice = "Delete a sandbox" if states else "Use the other tier"
    unit = f"GiB of {tier} disk" if what == "disk_gb" else f"{tier} sandboxes"
    message = f"You have {check.used:g} of {check.limit:g} {unit}. {advice}, or ask for a higher quota."
    return Step(check.resource, message)


class UsageSummaries:
    def __init__(self, context: Context, quotas: Quotas, admission: Admission) -> None:
        self._context = context
        self._store = context.store
        self._quotas = quotas
        self._admission = admission

    async def get(self, caller: Caller, owner: Owner | None = None) -> UsageSummary:
        """Summarize the caller's usage. The operator may name any tenant."""
        validation.require_scope(caller, Scope.READ)
        owner = owner or caller.owner
        if owner != caller.owner:
            validation.require_operator(caller)
        sandboxes = await self._store.find(SandboxQuery(owner, frozenset(State)))
        checks: list[QuotaCheck] = []
        outages: list[Step] = []
        try:
            checks = await self._checks(owner)
            self._admission.check_host()
        except Unavailable as error:
            outages.append(Step(error.code, error.message))
        steps = [_next_step(check, sandboxes) for check in checks if check.status != "ok"]
        states = Counter(sandbox.state for sandbox in sandboxes)
        if failed := states[State.FAILED]:
            steps.append(Step("failed", f"Read the diagnostic of each failed sandbox ({failed})."))
        live = [each.spec.limits for each in sandboxes if each.state in (State.RUNNING, State.PAUSED)]
        externals = [each.external for each in sandboxes if each.state is not State.DETACHED]
        statuses = {check.status for check in checks}
        worst: Status = "exhausted" if "exhausted" in statuses else "warning" if steps else "ok"
        return UsageSummary(
            owner=owner,
            status="unavailable" if outages else worst,
            sandboxes={state: states[state] for state in State},
            by_external_user=Counter(each.user_id for each in externals if each.user_id),
            by_external_project=Counter(each.project_id for each in externals if each.project_id),
            cpu=sum(limits.cpu for limits in live),
            memory_mb=sum(limits.memory_mb for limits in live),
            checks=checks,
            next_steps=outages + steps,
        )

    async def _checks(self, owner: Owner) -> list[QuotaCheck]:
        quota = await self._quotas.for_sandboxes(owner)
        disk_gb = to_gb(quota.disk_mb)
        checks = []
        for tier, maximum in (Tier.EPHEMERAL, quota.ephemeral), (Tier.PERSISTENT, quota.persistent):
            held = await self._store.tenant_usage(owner, tier)
            checks.append(_check(f"{tier}_sandboxes", held.sandboxes, maximum))
            checks.append(_check(f"{tier}_disk_gb", held.disk_mb / 1024, disk_gb))
        quota = await self._quotas.for_storage(owner)
        others = (
            _check("storage_gb", await stored_bytes(self._context, owner) / 2**30, to_gb(quota.storage_mb)),
            _check("templates", await count_templates(self._context, owner), quota.templates),
            _check("image_gb", await image_bytes(self._context, owner) / 2**30, to_gb(quota.image_mb)),
        )
        return checks + [check for check in others if check.used]
