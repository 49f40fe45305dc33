"""Who a request comes from."""

from ipaddress import ip_address
from typing import Annotated

from fastapi import Depends
from starlette.requests import HTTPConnection

from sandlot.core.service import Core
from sandlot.model.addresses import unwrapped
from sandlot.model.errors import Unauthorized
from sandlot.model.identity import OPERATOR, Caller

_FORWARDING = ("forwarded", "x-forwarded-", "via", "x-real-ip", "x-client-ip", "cf-connecting-ip")


async def identify(core: Core, connection: HTTPConnection) -> Caller:
    headers = connection.headers
    scheme, _, token = headers.get("authorization", "").partition(" ")
    credential = (scheme.lower() == "bearer" and token.strip()) or headers.get("x-api-key")
    if credential:
        return await core.keys.authenticate(credential)
    if core.settings.trust_loopback and not scheme and _is_local(connection):
        return Caller(OPERATOR)
    raise Unauthorized("this needs a key. Send it as the header Authorization: Bearer <key>.")


def _is_local(connection: HTTPConnection) -> bool:
    """Made by a program on this machine: not passed on by a proxy, nor sent by a page of another site."""
    headers = connection.headers
    host = headers.get("host", "").lower()
    # A page whose own name was pointed at 127.0.0.1 counts as the same site, but the name gives it away.
    name = host.partition("]")[0][1:] if host.startswith("[") else host.partition(":")[0]
    return (
        connection.client is not None
        and _is_loopback(connection.client.host)
        and (name == "localhost" or _is_loopback(name))
        and not any(header.startswith(_FORWARDING) for header in headers)
        and headers.get("origin", f"://{host}").lower().partition("://")[2] == host
        and headers.get("sec-fetch-site", "none") in ("none", "same-origin")
    )


def _is_loopback(address: str) -> bool:
    try:
        return unwrapped(ip_address(address)).is_loopback
    except ValueError:
        return False


async def core_of(connection: HTTPConnection) -> Core:
    core: Core = connection.app.state.core
    return core


async def caller_of(connection: HTTPConnection) -> Caller:
    caller: Caller = connection.scope["state"]["caller"]
    return caller


TheCore = Annotated[Core, Depends(core_of)]
TheCaller = Annotated[Caller, Depends(caller_of)]
