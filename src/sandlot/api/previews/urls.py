"""Formats and parses preview URLs.

by host   https://3000-<id>.<domain>/?sandlot_token=<token>
by path   http://<server>/3000-<id>/<token>/
by port   http://<server>:<leased port>/    (only browsers, which a path URL sends there)
E2B's     https://3000-i<id>.<domain>/
"""

import re
from dataclasses import dataclass
from uuid import UUID

from sandlot.core.network.service import TOKEN_PATTERN, PreviewGrant
from sandlot.model.errors import Invalid, NotFound
from sandlot.model.port_lease import PortLease
from sandlot.model.ports import PreviewEndpoint

TOKEN_PARAMETER = "sandlot_token"
STAY_BY_PATH = "sandlot_by_path"  # a path segment for a browser that cannot reach the leased port
LOOPBACK = ("127.0.0.1", "::1", "localhost")  # the addresses that browsers resolve *.localhost to

_LABEL = r"([1-9][0-9]{0,4})-([0-9a-f]{32})"
_HOST = re.compile(r"(?:[a-z0-9._-]+|\[[0-9a-f:.]+\])(?::[0-9]+)?")
_BY_HOST = re.compile(r"([1-9][0-9]{0,4})-i?([0-9a-f]{32})\.")
_BY_PATH = re.compile(rf"/{_LABEL}(?:/({TOKEN_PATTERN}))?(?:/{STAY_BY_PATH})?(?=[/?]|$)")


def host_label(id: UUID, port: int) -> str:
    return f"{port}-{id.hex}"


def host_url(endpoint: PreviewEndpoint, domain: str, grant: PreviewGrant) -> str:
    origin = _origin(endpoint, f"{host_label(grant.sandbox.id, grant.port)}.{domain}")
    return origin + with_token("/", grant.token)


def path_url(endpoint: PreviewEndpoint, server: str, grant: PreviewGrant) -> str:
    token = f"{grant.token}/" if grant.token else ""
    return f"{_origin(endpoint, endpoint.host or server)}/{host_label(grant.sandbox.id, grant.port)}/{token}"


def default_url(
    endpoint: PreviewEndpoint, domain: str | None, server: str | None, grant: PreviewGrant
) -> str:
    """Return the preview URL for a caller that reached the API at the host `server`."""
    return host_url(endpoint, domain, grant) if domain else path_url(endpoint, server or "127.0.0.1", grant)


def is_by_path(target: str) -> bool:
    return bool(_BY_PATH.match(target))


def domain_for(endpoint: PreviewEndpoint, domain: str | None, server: str) -> str | None:
    """Return the domain (and port) of preview hosts, for a caller that reached the API at `server`."""
    domain = domain or ("localhost" if (endpoint.host or server) in LOOPBACK else None)
    return domain and _origin(endpoint, domain).partition("://")[2]


def with_token(target: str, token: str | None) -> str:
    return f"{target}{'&' if '?' in target else '?'}{TOKEN_PARAMETER}={token}" if token else target


def _origin(endpoint: PreviewEndpoint, host: str) -> str:
    host = f"[{host}]" if ":" in host else host
    default_port = endpoint.port in (None, 443 if endpoint.scheme == "https" else 80)
    return f"{endpoint.scheme}://{host}" if default_port else f"{endpoint.scheme}://{host}:{endpoint.port}"


@dataclass(frozen=True, slots=True)
class PreviewAddress:
    """The preview and path that a request addresses."""

    id: UUID
    port: int
    scheme: str
    host: str  # as the client sent it, including the port
    prefix: str  # the path prefix, including the token; empty by host and by port
    target: str  # the path and query sent to the program
    token: str | None  # from the URL
    cookie_namespace: str = ""  # set by port only

    @property
    def origin(self) -> str:
        return f"{self.scheme}://{self.host}"

    @property
    def stays_by_path(self) -> bool:
        return self.prefix.endswith(STAY_BY_PATH)


def origin_with_port(address: PreviewAddress, port: int) -> str:
    """The origin of another port of the same host."""
    return f"{address.scheme}://{re.sub(r':[0-9]+$', '', address.host)}:{port}"


def _validate_host(host: str, target: str) -> str:
    host = host.lower()
    if not _HOST.fullmatch(host) or not target.startswith("/"):
        raise Invalid("a request needs one Host header, and a path that starts with /.")
    return host


def parse_port_address(
    scheme: str, host: str, target: str, lease: PortLease, cookie_namespace: str
) -> PreviewAddress:
    """Address by port only: no Host or path may bring another preview's pages into this origin."""
    host = _validate_host(host, target)
    return PreviewAddress(lease.sandbox_id, lease.port, scheme, host, "", target, None, cookie_namespace)


def parse_address(scheme: str, host: str, target: str) -> PreviewAddress:
    host = _validate_host(host, target)
    if match := _BY_HOST.match(host):
        prefix, token = "", None
    elif match := _BY_PATH.match(target):
        prefix, token, target = match[0], match[3], target[match.end() :]
    if not match or int(match[1]) > 65535:
        message = "this port serves only previews, and this is not a preview URL. Ask the API for one."
        raise NotFound(message, code="not_a_preview")
    if TOKEN_PARAMETER in target:
        path, _, query = target.partition("?")
        kept = []
        for pair in query.split("&"):
            name, _, value = pair.partition("=")
            if name == TOKEN_PARAMETER:
                token = value
            else:
                kept.append(pair)
        target = f"{path}?{'&'.join(kept)}" if any(kept) else path
    return PreviewAddress(UUID(match[2]), int(match[1]), scheme, host, prefix, target, token)
