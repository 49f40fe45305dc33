"""This API's view of a sandbox, and the notes that it stores in the sandbox record."""

import json
from dataclasses import asdict, dataclass
from typing import Self

from fastapi import Request

from sandlot.api.previews import urls
from sandlot.api.vendors.ciab.create_request import CreateBody, ResourceLimits
from sandlot.api.vendors.ciab.formats import STATES, Json, format_time
from sandlot.core.service import Core
from sandlot.model.identity import Caller
from sandlot.model.sandbox import Sandbox, State
from sandlot.model.usage import Sample

_DEFAULT_AGENT = "claude-code"


@dataclass(frozen=True, slots=True)
class Notes:
    spec: Json
    options: str = ""  # the agent's options, encrypted
    name: str = ""  # the requested name, if the record could not use it

    @classmethod
    def from_record(cls, core: Core, sandbox: Sandbox) -> Self:
        if noted := sandbox.spec.notes.get("ciab"):
            return cls(**json.loads(noted))
        spec, limits = sandbox.spec, sandbox.spec.limits
        request = CreateBody(
            agent_provider=_DEFAULT_AGENT,
            name=sandbox.name,
            image=spec.image_reference,
            resource_limits=ResourceLimits(
                cpu_cores=limits.cpu,
                memory_mb=limits.memory_mb,
                disk_mb=spec.disk_mb,
                max_processes=core.sandboxes.max_processes(sandbox),
            ),
            persistence=spec.tier.value,
            env_vars=spec.env,
            labels=spec.labels,
        )
        return cls(request.redacted_spec())

    @property
    def agent(self) -> str:
        return str(self.spec["agent_provider"])

    def serialize(self) -> dict[str, str]:
        return {"ciab": json.dumps(asdict(self))}


async def describe(core: Core, caller: Caller, request: Request, sandbox: Sandbox) -> Json:
    notes = Notes.from_record(core, sandbox)
    running = sandbox.state is State.RUNNING
    return {
        "id": sandbox.id,
        "name": notes.name or sandbox.name,
        "state": STATES[sandbox.state],
        "persistence": sandbox.spec.tier,
        "agent_provider": notes.agent,
        "labels": sandbox.spec.labels,
        "spec": notes.spec,
        "resource_stats": stats(sandbox, await core.metrics.current_sample(sandbox)) if running else None,
        "endpoint_url": await _endpoint_url(core, caller, request, sandbox, notes),
        "created_at": format_time(sandbox.created_at),
        "updated_at": format_time(sandbox.updated_at),
    }


async def _endpoint_url(
    core: Core, caller: Caller, request: Request, sandbox: Sandbox, notes: Notes
) -> str | None:
    """Return the preview URL of the first requested port, or else of the lowest listening port."""
    port = next((each["container_port"] for each in notes.spec.get("ports") or ()), None)
    if not port and sandbox.state is State.RUNNING:
        port = await core.previews.first_listening_port(caller, sandbox)
    if not port or not (grant := core.previews.grant_if_allowed(caller, sandbox, port)):
        return None
    return urls.default_url(core.previews.endpoint, core.settings.preview_domain, request.url.hostname, grant)


def stats(sandbox: Sandbox, sample: Sample) -> Json:
    return {
        "cpu_usage_percent": round(float(sample.cpu_percent), 2),
        "memory_used_mb": int(sample.memory_bytes) >> 20,
        "memory_limit_mb": sandbox.spec.limits.memory_mb,
        "disk_used_mb": int(sample.disk_bytes) >> 20,
        "disk_limit_mb": sandbox.spec.disk_mb,
        "network_rx_bytes": int(sample.received_bytes),
        "network_tx_bytes": int(sample.sent_bytes),
    }
