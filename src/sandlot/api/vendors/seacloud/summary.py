"""The observability summary. A tenant is both the user and the project, and has one quota."""

from collections import Counter

from fastapi import Request, Response

from sandlot.api.common.bodies import StrictRouter
from sandlot.api.common.callers import CallerDep, CoreDep
from sandlot.api.vendors.envd.dialect import Json
from sandlot.api.vendors.envd.runtime import json_response
from sandlot.api.vendors.seacloud.views import STATES
from sandlot.core.quotas.service import QuotaCheck, Step, UsageSummary

router = StrictRouter()

_TEMPLATE_RESOURCES = ("templates", "image_gb")


def _resource(metric: str) -> str:
    return "templates" if metric in _TEMPLATE_RESOURCES else "sandboxes"


def _quota_fields(check: QuotaCheck) -> Json:
    return {"limit": check.limit, "used": check.used, "remaining": check.remaining}


def _usage_view(resource: str, ids: Json, counts: Json, checks: list[QuotaCheck]) -> Json:
    limits = {check.resource: _quota_fields(check) | {"enforced": True} for check in checks}
    scopes = {scope: {"id": id, "usage": counts, "limits": limits} for scope, id in ids.items()}
    return {"resource": resource, "unlimited": not limits, **scopes}


def _counts(summary: UsageSummary) -> Json:
    states: Counter[str] = Counter()
    for state, count in summary.sandboxes.items():
        states[STATES[state]] += count
    del states["deleted"]
    used = {
        check.resource: check.used for check in summary.checks if check.resource not in _TEMPLATE_RESOURCES
    }
    return {"total": states.total(), **states, "cpu": summary.cpu, "memoryMB": summary.memory_mb, **used}


def _check_view(check: QuotaCheck, endpoint: str) -> Json:
    return _quota_fields(check) | {
        "status": check.status,
        "scope": "user",
        "resource": _resource(check.resource),
        "metric": check.resource,
        "message": f"{check.used:g} of {check.limit:g} {check.resource} in use.",
        "usageEndpoint": endpoint,
    }


@router.get("/observability/summary")
async def get_summary(core: CoreDep, caller: CallerDep, request: Request) -> Response:
    summary, root = await core.usage_summaries.get(caller), request.scope["root_path"]
    here, ids = (
        f"{root}/observability/summary",
        {"user": caller.name, "project": caller.owner.org or caller.name},
    )
    limited = [check for check in summary.checks if check.limit is not None]
    statuses = {check.resource: check.status for check in limited} | {"failed": "warning"}
    outages = [step.message for step in summary.next_steps if step.reason not in statuses]

    total, max_templates = (
        len(await core.templates.all(caller)),
        (await core.quotas.for_storage(caller.owner)).templates,
    )
    sandbox_checks = [check for check in limited if check.resource not in _TEMPLATE_RESOURCES]
    template_checks = [check for check in limited if check.resource in _TEMPLATE_RESOURCES]
    if max_templates is not None and not total:  # the summary has checks only for resources in use
        template_checks.append(QuotaCheck("templates", "ok", 0, max_templates, max_templates))

    def action(step: Step) -> Json:
        return {
            "status": statuses.get(step.reason, "unavailable"),
            "scope": "user",
            "resource": _resource(step.reason),
            "message": step.message,
            "endpoint": f"{root}/sandboxes?state=failed" if step.reason == "failed" else here,
        }

    health = {"status": "unavailable", "message": " ".join(outages)} if outages else {"status": "available"}
    return json_response(
        {
            "status": summary.status,
            "userID": ids["user"],
            "projectID": ids["project"],
            "usage": {
                "sandboxes": _usage_view("sandboxes", ids, _counts(summary), sandbox_checks),
                "templates": _usage_view(
                    "templates", ids, {"total": total, "templates": total}, template_checks
                ),
            },
            "availability": {"sandboxes": health, "templates": health},  # a build runs in a sandbox
            "checks": [_check_view(check, here) for check in limited],
            "actions": [action(step) for step in summary.next_steps],
            "endpoints": {
                "sandboxUsage": here,
                "templateUsage": here,
                "sandboxDetail": f"{root}/sandboxes/{{sandboxID}}",
                "sandboxMetrics": f"{root}/sandboxes/{{sandboxID}}/metrics",
                "sandboxLogs": f"{root}/sandboxes/{{sandboxID}}/logs",
                "buildStatus": "/v1/templates/{templateID}/builds/{buildID}",
                "buildLogs": "/v1/templates/{templateID}/builds/{buildID}/logs",
            },
        }
    )
