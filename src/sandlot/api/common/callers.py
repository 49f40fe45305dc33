"""Authenticates requests."""

from collections.abc import Iterable
from ipaddress import ip_address
from typing import Annotated
from urllib.parse import parse_qsl, quote, urlencode

from fastapi import Depends
from starlette.requests import HTTPConnection

from sandlot.core.service import Core
from sandlot.model.addresses import unwrap_ipv4
from sandlot.model.errors import Unauthorized
from sandlot.model.identity import OPERATOR, Caller

_PROXY_HEADERS = ("forwarded", "x-forwarded-", "via", "x-real-ip", "x-client-ip", "cf-connecting-ip")


async def authenticate(core: Core, connection: HTTPConnection) -> Caller:
    if credential := extract_credential(connection) or await _redeem_ticket(core, connection):
        return await core.keys.authenticate(credential)
    if core.settings.trust_loopback and not connection.headers.get("authorization") and _is_local(connection):
        return Caller(OPERATOR)
    raise Unauthorized("this needs a key. Send it as the header Authorization: Bearer <key>.")


def extract_credential(connection: HTTPConnection) -> str:
    """Return the credential from the headers or from a redeemed ticket, or "" if there is none."""
    headers = connection.headers
    scheme, _, token = headers.get("authorization", "").partition(" ")
    sent = (scheme.lower() == "bearer" and token.strip()) or headers.get("x-api-key")
    return sent or str(connection.scope.get("state", {}).get("ticketed", ""))


def canonicalize_request(method: str, path: str, query: Iterable[tuple[str, str]]) -> str:
    """Return a string that identifies a request, independent of how its URL was encoded."""
    return f"{method} {quote(path)}?{urlencode(sorted(query))}"


async def _redeem_ticket(core: Core, connection: HTTPConnection) -> str:
    """Exchange the `ticket` query parameter for its credential, and hide the parameter from the route."""
    scope = connection.scope
    query = parse_qsl(scope["query_string"].decode("latin-1"), keep_blank_values=True)
    if not (ticket := dict(query).get("ticket")):
        return ""
    rest = [pair for pair in query if pair[0] != "ticket"]
    request = canonicalize_request(scope.get("method", "GET"), scope["path"], rest)
    scope["state"]["ticketed"] = credential = await core.keys.browser_tokens.redeem_ticket(ticket, request)
    scope["query_string"] = urlencode(rest).encode()
    return credential


def _is_local(connection: HTTPConnection) -> bool:
    """Whether a local program sent the request directly: not through a proxy, nor from a cross-site page."""
    headers = connection.headers
    host = headers.get("host", "").lower()
    # A DNS rebinding page counts as same-origin, so the Host name must be checked too.
    name = host.partition("]")[0][1:] if host.startswith("[") else host.partition(":")[0]
    return (
        connection.client is not None
        and _is_loopback(connection.client.host)
        and (name == "localhost" or _is_loopback(name))
        and not any(header.startswith(_PROXY_HEADERS) for header in headers)
        and headers.get("origin", f"://{host}").lower().partition("://")[2] == host
        and headers.get("sec-fetch-site", "none") in ("none", "same-origin")
    )


def _is_loopback(address: str) -> bool:
    try:
        return unwrap_ipv4(ip_address(address)).is_loopback
    except ValueError:
        return False


async def get_core(connection: HTTPConnection) -> Core:
    core: Core = connection.app.state.core
    return core


async def get_caller(connection: HTTPConnection) -> Caller:
    caller: Caller = connection.scope["state"]["caller"]
    return caller


CoreDep = Annotated[Core, Depends(get_core)]
CallerDep = Annotated[Caller, Depends(get_caller)]
