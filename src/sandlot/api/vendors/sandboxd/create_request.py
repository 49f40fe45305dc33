"""Creates a sandbox from a request body, with this API's defaults."""

import json
import logging
import re
from dataclasses import replace
from typing import Literal

from sandlot.api.common.schemas import Integer, Schema
from sandlot.api.vendors.sandboxd import webapp
from sandlot.api.vendors.sandboxd.formats import NAME, omit_empty, parse_id
from sandlot.api.vendors.sandboxd.snapshots import snapshot_ref
from sandlot.core.images.service import WEB_APP
from sandlot.core.service import Capability, Core
from sandlot.model import validation
from sandlot.model.errors import Invalid, Unavailable, Unsupported
from sandlot.model.git import check_url
from sandlot.model.identity import Caller, Scope
from sandlot.model.ports import Port, PreviewConfig
from sandlot.model.provisioning import Provisioning, Script
from sandlot.model.requests import CreateRequest
from sandlot.model.sandbox import External, Sandbox, Tier, Timers

log = logging.getLogger(__name__)

_IDLE_SECONDS = 2100
_MEMORY_MB = 10 << 10
_MEMORY_HIGH = "4G"  # reported but not enforced, as in sandboxd's default configuration
_TEMPLATE = "[a-z0-9-]{1,64}"
_UNITS = {"": 1, "K": 1 << 10, "M": 1 << 20, "G": 1 << 30, "T": 1 << 40}


class ExternalBody(Schema):
    user_id: str = ""
    project_id: str = ""
    workspace_id: str = ""


class CommonBody(Schema):
    """Fields shared by both create routes. As in a Go server, an empty string means unset."""

    template: str = ""
    env: dict[str, str] = {}
    visibility: Literal["public", "private", ""] = ""
    git_remote_url: str = ""


class CreateBody(CommonBody):
    id: str = ""
    ports: list[Integer] = []
    template_path: str = ""
    external: ExternalBody = ExternalBody()
    memory_high: str = ""
    idle_policy: Literal["sleep", "always_on", ""] = ""


async def create(core: Core, caller: Caller, body: CreateBody, snapshot: str = "") -> Sandbox:
    validation.require_scope(caller, Scope.WRITE)
    check(body)
    template = body.template
    if body.template_path:
        template, snapshot = _parse_template_path(body.template_path)
    create_request = _to_create_request(core, body, template)
    if not snapshot:
        return await core.create(caller, replace(create_request, template=template or None))
    # The copy may be for another user, so drop the source's environment (it holds keys) and Git history.
    origin = replace(await core.snapshots.resolve_origin(caller, snapshot_ref(snapshot)), env={})
    remove_history = Provisioning(scripts=(Script("rm -rf workspace/app/.git"),))
    return await core.create(
        caller, replace(create_request, snapshot=snapshot, provisioning=remove_history), origin=origin
    )


async def create_project(core: Core, caller: Caller, body: CreateBody, snapshot: str) -> Sandbox:
    """Like `create`, but with the default template of /v1.

    A server on Kubernetes or without a package registry cannot build that template. A request that named no
    template then gets `base`, and the response says so.
    """
    if body.template:
        return await create(core, caller, body, snapshot)
    try:
        return await create(core, caller, body.model_copy(update={"template": WEB_APP.template}), snapshot)
    except (Unavailable, Unsupported) as error:
        if error.code != "template_unavailable" and error.details.get("capability") != Capability.BUILDS:
            raise
        log.warning("a sandboxd project starts from base, with no app: %s", error.message)
        return await create(core, caller, body.model_copy(update={"template": "base"}))


def check(body: CreateBody) -> None:
    """Apply the checks in which this API is stricter than the core."""
    if body.id and not parse_id(body.id):
        raise Invalid("id must be a ULID")
    if any("\n" in value for value in body.env.values()):
        raise Invalid("a value in env must have no newline.")
    if body.template and not re.fullmatch(_TEMPLATE, body.template):
        raise Invalid("template must be up to 64 lowercase letters, digits and hyphens.")
    if body.template and body.template_path:
        raise Invalid("give template or template_path, not both.")
    if body.git_remote_url:
        if not body.git_remote_url.startswith("https://"):
            raise Invalid("git_remote_url must start with https://.")
        check_url("git_remote_url", body.git_remote_url)


def _to_create_request(core: Core, body: CreateBody, template: str) -> CreateRequest:
    notes = omit_empty(
        template=template, memory_high=body.memory_high or _MEMORY_HIGH, git_remote_url=body.git_remote_url
    )
    external, (memory, high) = body.external, _memory_limits(core, body.memory_high)
    return CreateRequest(
        id=parse_id(body.id),
        tier=Tier.PERSISTENT,
        memory_mb=memory,
        memory_high_mb=high,
        workdir=webapp.HOME.path,
        home=webapp.HOME,
        env=body.env,
        external=External(external.user_id or "local", external.project_id, external.workspace_id),
        auto_resume=True,
        exposure=PreviewConfig(body.visibility != "private", tuple(map(Port, dict.fromkeys(body.ports)))),
        start=WEB_APP.start_script,
        notes={NAME: json.dumps(notes)},
        clocks=Timers(idle_seconds=0 if body.idle_policy == "always_on" else _IDLE_SECONDS),
    )


def _memory_limits(core: Core, size: str) -> tuple[int, int | None]:
    """Return the hard memory limit and the throttle threshold, in MiB.

    A host that cannot throttle behaves like sandboxd without SET_MEMORY_HIGH, and the response says so.
    """
    limit_mb = min(_MEMORY_MB, core.settings.max_memory_mb)
    if not size:
        return limit_mb, None
    validation.check_range("memory_high", high := _mebibytes(size), validation.MIN_MEMORY_MB, limit_mb)
    return limit_mb, high if core.server.supports(Capability.MEMORY_HIGH) else None


def _parse_template_path(path: str) -> tuple[str, str]:
    """Return (template, snapshot), one of them empty. The path is only a name: no host file is opened."""
    if match := re.fullmatch(rf"/(?:templates/({_TEMPLATE})|library/(\w{{26}}))\.img", path):
        return match[1] or "", match[2] or ""
    raise Invalid("template_path must be /templates/NAME.img or /library/SNAPSHOT_ID.img.")


def _mebibytes(size: str) -> int:
    if not (match := re.fullmatch(r"([0-9]{1,15})([KMGT]?)", size.upper())):
        raise Invalid("memory_high must be a size, such as 512M or 4G.")
    return int(match[1]) * _UNITS[match[2]] >> 20
