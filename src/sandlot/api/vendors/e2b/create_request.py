"""Converts a create request body to the core's `CreateRequest`, with this API's defaults."""

from contextlib import suppress
from dataclasses import replace
from typing import Any

from pydantic import Field
from pydantic_core import to_json

from sandlot.api.common.schemas import Integer
from sandlot.api.vendors.e2b import snapshots
from sandlot.api.vendors.e2b.formats import DEFAULT_TIMEOUT, NOTES_KEY, Json, Lifetime, Retention
from sandlot.api.vendors.e2b.network import Network
from sandlot.api.vendors.e2b.template_views import maximums
from sandlot.api.vendors.envd.connect import Message
from sandlot.core.service import Core
from sandlot.model.errors import Invalid, NotFound, Unsupported
from sandlot.model.identity import Caller
from sandlot.model.requests import CreateRequest
from sandlot.model.sandbox import Timers
from sandlot.model.template_names import split_target
from sandlot.model.volumes import Mount

HOME = "/home/user"


class _AutoResume(Message):
    enabled: bool = False


class _Mount(Message):
    name: str
    path: str


class CreateBody(Message):
    template: str = Field("base", alias="templateID")
    timeout: Lifetime = DEFAULT_TIMEOUT
    cpu_count: Integer | None = None
    memory_mb: Integer | None = Field(None, alias="memoryMB")
    paused_retention_seconds: Retention | None = None
    metadata: dict[str, str] = {}
    env_vars: dict[str, str] = {}
    auto_pause: bool = False
    auto_pause_memory: bool = True
    auto_resume: _AutoResume | None = None
    internet: bool | None = Field(None, alias="allow_internet_access")
    network: Network | None = None
    volume_mounts: list[_Mount] = []
    secure: bool = True  # always true here; clients use the token that they receive
    mcp: dict[str, Any] | None = None  # the client starts the gateway itself with a command
    iam: dict[str, Any] | None = None

    async def to_create_request(self, core: Core, caller: Caller) -> CreateRequest:
        if self.iam:
            raise Unsupported("iam is not supported: Sandlot issues no workload identities.", field="iam")
        wakes = bool(self.auto_resume and self.auto_resume.enabled)
        if wakes and not (self.auto_pause and self.auto_pause_memory):
            raise Invalid("autoResume needs autoPause, with its memory kept.", field="autoResume")
        network = self.network or Network()
        notes: Json = {"alias": self.template, "autoPauseMemory": self.auto_pause_memory}
        notes["volumeMounts"] = [mount.model_dump() for mount in self.volume_mounts]
        start = await resolve_template(core, caller, self.template or "base")
        if size_limits := await _maximums(core, caller, start.template):
            notes["maximums"] = size_limits
            check_size(size_limits, self.cpu_count, self.memory_mb)
        timers = (
            Timers(ttl_seconds=self.timeout) if self.auto_pause else Timers(hard_ttl_seconds=self.timeout)
        )
        return replace(
            start,
            cpu=self.cpu_count,
            memory_mb=self.memory_mb,
            env=self.env_vars,
            labels=self.metadata,
            auto_resume=wakes,
            mounts=tuple(Mount(mount.path, mount.name) for mount in self.volume_mounts),
            network=await network.request(core, caller, self.internet),
            exposure=network.exposure(),
            notes={NOTES_KEY: to_json(notes).decode()},
            clocks=replace(timers, retention_seconds=self.paused_retention_seconds or 0),
        )


def check_size(size_limits: Json, cpu_count: int | None, memory_mb: int | None) -> None:
    """Check the requested size against the template's maximums. The core checks the server's limits."""
    for field, asked, limit in ("cpuCount", cpu_count, "maxCpuCount"), ("memoryMB", memory_mb, "maxMemoryMB"):
        if asked and asked > size_limits.get(limit, asked):
            raise Invalid(
                f"{field} may be at most {size_limits[limit]}, the template's {limit}.", field=field
            )


async def _maximums(core: Core, caller: Caller, target: str | None) -> Json:
    """Return the maximums that the template was built with. The caller does not need the read scope."""
    if target and target != "base":
        (ref, tag), owner = split_target(target), Caller(caller.owner)
        with suppress(NotFound):  # a built-in template, or a missing one that the create will report
            id = str((await core.templates.get(owner, ref)).tags.get(tag, tag))
            for build in await core.templates.list_builds(owner, ref):
                if str(build.id) == id:
                    return maximums(build.recipe)
    return {}


async def resolve_template(core: Core, caller: Caller, template: str) -> CreateRequest:
    """Return the `CreateRequest` fields that a `templateID` selects."""
    if template.removesuffix(":default") in ("base", "e2bdev/base"):
        return CreateRequest(template="base", workdir=HOME)
    if found := await snapshots.find_by_name(core, caller, template):
        return CreateRequest(snapshot=found[0].id)
    return CreateRequest(template=template)
