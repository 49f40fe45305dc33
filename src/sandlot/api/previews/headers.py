"""The headers that pass between a visitor and a program, and how they change on the way."""

import re
from contextlib import suppress

from sandlot.api.previews import browsers, port_cookies, urls
from sandlot.api.previews.messages import Head, Headers
from sandlot.api.previews.urls import Address
from sandlot.core.service import Core
from sandlot.core.traffic.preview_tokens import PATTERN
from sandlot.core.traffic.previews import Ticket
from sandlot.model.errors import NotFound, Unauthorized

_TOKEN = re.compile(rf"{PATTERN}(?![\w-])")
_REPLACED = {"host", "expect", "cookie", "forwarded", "http2-settings", "proxy-authorization"}
# Each would act on the other previews, or on the server, too.
_OVERREACHING = {"clear-site-data", "alt-svc", "strict-transport-security"}
_OVERREACHING_BY_PATH = _OVERREACHING | {
    "access-control-allow-credentials",
    "access-control-allow-origin",
    "nel",
    "referrer-policy",
    "report-to",
    "service-worker-allowed",
}
# A browser would remember these for the port's next holder.
_OVERREACHING_BY_PORT = _OVERREACHING | {"cache-control", "expires", "nel", "report-to"}


def _inner_host(address: Address, ticket: Ticket) -> str:
    return ticket.sandbox.spec.exposure.host_header.replace("${PORT}", str(address.port)) or address.host


async def inward(request: Head, address: Address, ticket: Ticket, client: str, core: Core) -> Headers:
    host = _inner_host(address, ticket)
    # Programs compare Origin with Host, so where the page is their own, the two change together.
    origin = request.get("origin")
    own = origin == "null" and bool(address.token) if address.prefix else origin == address.origin
    translated = own and host != address.host
    headers = [("Host", host)]
    for key, name, value in request.end_to_end():
        if key in _REPLACED or key == browsers.TOKEN_HEADER or key.startswith("x-forwarded-"):
            continue
        if await is_secret(key, value, core):
            continue
        headers.append((name, f"http://{host}" if key == "origin" and translated else value))
    if cookies := _program_cookies(request, address):
        headers.append(("Cookie", "; ".join(cookies)))
    earlier = request.get("x-forwarded-for")
    headers.append(("X-Forwarded-For", f"{earlier}, {client}" if earlier else client))
    if not translated:  # some compare Origin with these instead
        headers += [("X-Forwarded-Host", address.host), ("X-Forwarded-Proto", address.scheme)]
    return headers


def _program_cookies(request: Head, address: Address) -> list[str]:
    sent = browsers.cookies(request)
    plain = [each for each in sent if each and not browsers.is_ours(each)]
    if not address.cookie_namespace:
        return plain
    own = port_cookies.unscoped(address.cookie_namespace, sent)
    if urls.is_by_path(address.target):  # the browser has added the cookies of the preview with that path
        return own
    names = {each.partition("=")[0] for each in own}  # any preview's script can set a plain cookie
    return own + [each for each in plain if each.partition("=")[0] not in names]


async def is_secret(key: str, value: str, core: Core) -> bool:
    """Whether a header holds a key or token of this server. Programs use the same names for their own."""
    if _TOKEN.search(value):
        return True
    with suppress(Unauthorized, NotFound):
        if key in ("authorization", "x-api-key"):
            return bool(await core.keys.authenticate(value.rpartition(" ")[2]))
        if key == "x-access-token":  # SeaCloud's SDK sends it again after a redirect
            return bool(await core.sandboxes.tokens.admit(value))
    return False


def outward(response: Head, address: Address, ticket: Ticket) -> Headers:
    by_port = bool(address.cookie_namespace)
    dropped = _OVERREACHING_BY_PATH if address.prefix else _OVERREACHING_BY_PORT if by_port else _OVERREACHING
    headers = []
    for key, name, value in response.end_to_end():
        if key in dropped or (key == "set-cookie" and browsers.is_ours(value)):
            continue
        if key == "set-cookie":
            value = _confined(value, address)
        elif key == "location":
            value = _relocated(value, address, ticket)
        elif key == "referrer-policy" and by_port and value.lower() == "no-referrer":
            value = "same-origin"  # over plain HTTP, nothing else tells the page's own forms from another's
        headers.append((name, value))
    return headers


def _confined(cookie: str, address: Address) -> str:
    """To this one preview."""
    pair, *attributes = cookie.split(";")
    widening = ("domain", "path") if address.prefix else ("domain",)
    kept = [each for each in attributes if each.partition("=")[0].strip().lower() not in widening]
    if address.prefix:
        kept.insert(0, f" Path=/{urls.label(address.id, address.port)}/")
    if address.cookie_namespace:
        pair = port_cookies.scoped(address.cookie_namespace, pair)
    shares_host = address.prefix or address.cookie_namespace
    if shares_host and not any(each.strip().lower() == "httponly" for each in kept):
        kept.append(" HttpOnly")  # or a script on another port could read it
    return ";".join([pair, *kept])


def _relocated(url: str, address: Address, ticket: Ticket) -> str:
    """A redirect to the program itself, by any of the names that it goes by, stays in the preview."""
    if url.startswith("/") and not url.startswith("//"):
        return address.prefix + url
    local = [f"{name}:{address.port}" for name in ("localhost", "127.0.0.1", "0.0.0.0", "[::1]")]
    match = re.match(r"(?:https?:)?//([^/?#]*)", url)
    if match and match[1] in (_inner_host(address, ticket), address.host, *local):
        return address.origin + address.prefix + url[match.end() :]
    return url
