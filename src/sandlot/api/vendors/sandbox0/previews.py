"""Private previews: a URL with a token that expires."""

import secrets
from dataclasses import replace
from typing import Literal
from urllib.parse import urlsplit, urlunsplit

from fastapi import Request
from pydantic import Field

from sandlot.api.common.callers import CallerDep, CoreDep
from sandlot.api.common.schemas import Integer, Schema
from sandlot.api.vendors.sandbox0 import ports, views
from sandlot.api.vendors.sandbox0.errors import unsupported_error
from sandlot.api.vendors.sandbox0.formats import (
    Reply,
    SandboxRefDep,
    format_id,
    format_time,
    make_router,
    success_reply,
)
from sandlot.model.errors import Invalid
from sandlot.model.identity import Scope
from sandlot.model.ports import Port, PreviewConfig
from sandlot.settings.ingress import MAX_TOKEN_TTL

router = make_router("/sandboxes/{id}/previews")


class PreviewBody(Schema):
    port: Integer
    protocol: Literal["http", "https"] = "http"
    path: str = Field("/", pattern=r"^/[!-~]*$", max_length=2048)
    ttl_seconds: Integer = 900


def _url_with_path(url: str, path: str) -> str:
    base, (rest, _, fragment) = urlsplit(url), path.partition("#")
    rest, _, query = rest.partition("?")
    query = "&".join(filter(None, (query, base.query)))
    return urlunsplit(base._replace(path=base.path.rstrip("/") + rest, query=query, fragment=fragment))


@router.post("")
async def create_preview(
    core: CoreDep, caller: CallerDep, ref: SandboxRefDep, request: Request, body: PreviewBody
) -> Reply:
    def with_port(exposure: PreviewConfig) -> PreviewConfig:
        if exposure.rule(body.port):
            return exposure
        return replace(exposure, ports=(*(exposure.ports or ()), Port(body.port, public=False)))

    if body.protocol != "http":
        raise unsupported_error("previews of a program that speaks HTTPS", "protocol", "Serve plain HTTP.")
    if (
        not 1 <= body.ttl_seconds <= MAX_TOKEN_TTL
    ):  # omit `field`, which would be renamed to the sandbox's ttl
        raise Invalid(f"ttl_seconds must be from 1 to {MAX_TOKEN_TTL}.")
    sandbox = await core.sandboxes.get(caller, ref, Scope.EXEC)
    if not sandbox.spec.exposure.rule(body.port):
        await core.previews.change(caller, sandbox.id, with_port)
    preview_grant = await core.previews.issue_grant(caller, sandbox.id, body.port, body.ttl_seconds)
    grant = {
        "id": f"preview-{secrets.token_hex(8)}",
        "sandbox_id": format_id(sandbox.id),
        "port": body.port,
        "protocol": body.protocol,
        "url": _url_with_path(ports.url(core, request, preview_grant), body.path),
        "target_url": _url_with_path(ports.url(core, request, replace(preview_grant, token=None)), body.path),
        "expires_at": format_time(preview_grant.expires_at or core.now() + body.ttl_seconds),
        "runtime_generation": views.generation(sandbox),
    }
    return success_reply(grant, 201)
