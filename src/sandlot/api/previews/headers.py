"""Rewrites the headers that pass between a client and a program in a sandbox."""

import re
from contextlib import suppress

from sandlot.api.previews import browser_isolation, port_cookies, urls
from sandlot.api.previews.messages import Headers, HttpHead
from sandlot.api.previews.urls import PreviewAddress
from sandlot.core.network.service import TOKEN_PATTERN, PreviewGrant
from sandlot.core.service import Core
from sandlot.model.errors import NotFound, Unauthorized

_TOKEN = re.compile(rf"{TOKEN_PATTERN}(?![\w-])")
_REPLACED_REQUEST_HEADERS = {"host", "expect", "cookie", "forwarded", "http2-settings", "proxy-authorization"}
# These would also affect other previews or the server.
_BLOCKED_HEADERS = {"clear-site-data", "alt-svc", "strict-transport-security"}
_BLOCKED_HEADERS_BY_PATH = _BLOCKED_HEADERS | {
    "access-control-allow-credentials",
    "access-control-allow-origin",
    "nel",
    "referrer-policy",
    "report-to",
    "service-worker-allowed",
}
# A browser would apply these to the next preview on the same port.
_BLOCKED_HEADERS_BY_PORT = _BLOCKED_HEADERS | {"cache-control", "expires", "nel", "report-to"}


def _upstream_host(address: PreviewAddress, grant: PreviewGrant) -> str:
    return grant.sandbox.spec.exposure.host_header.replace("${PORT}", str(address.port)) or address.host


async def rewrite_request_headers(
    request: HttpHead, address: PreviewAddress, grant: PreviewGrant, client: str, core: Core
) -> Headers:
    host = _upstream_host(address, grant)
    # Programs compare Origin with Host, so rewrite both for requests from the preview's own pages.
    origin = request.get("origin")
    own = origin == "null" and bool(address.token) if address.prefix else origin == address.origin
    rewrite_origin = own and host != address.host
    headers = [("Host", host)]
    for key, name, value in request.end_to_end():
        if (
            key in _REPLACED_REQUEST_HEADERS
            or key == browser_isolation.TOKEN_HEADER
            or key.startswith("x-forwarded-")
        ):
            continue
        if await is_secret(key, value, core):
            continue
        headers.append((name, f"http://{host}" if key == "origin" and rewrite_origin else value))
    if cookies := _upstream_cookies(request, address):
        headers.append(("Cookie", "; ".join(cookies)))
    earlier = request.get("x-forwarded-for")
    headers.append(("X-Forwarded-For", f"{earlier}, {client}" if earlier else client))
    if not rewrite_origin:  # some programs compare Origin with these instead
        headers += [("X-Forwarded-Host", address.host), ("X-Forwarded-Proto", address.scheme)]
    return headers


def _upstream_cookies(request: HttpHead, address: PreviewAddress) -> list[str]:
    sent = browser_isolation.parse_cookies(request)
    plain = [each for each in sent if each and not browser_isolation.is_sandlot_cookie(each)]
    if not address.cookie_namespace:
        return plain
    own = port_cookies.strip_namespace(address.cookie_namespace, sent)
    if urls.is_by_path(address.target):  # the browser has added the cookies of the preview with that path
        return own
    names = {each.partition("=")[0] for each in own}  # any preview's script can set a plain cookie
    return own + [each for each in plain if each.partition("=")[0] not in names]


async def is_secret(key: str, value: str, core: Core) -> bool:
    """Whether a header holds a key or token of this server. Programs use the same header names for theirs."""
    if _TOKEN.search(value):
        return True
    with suppress(Unauthorized, NotFound):
        if key in ("authorization", "x-api-key"):
            return bool(await core.keys.authenticate(value.rpartition(" ")[2]))
        if key == "x-access-token":  # SeaCloud's SDK sends it again after a redirect
            return bool(await core.sandboxes.tokens.verify(value))
    return False


def rewrite_response_headers(response: HttpHead, address: PreviewAddress, grant: PreviewGrant) -> Headers:
    by_port = bool(address.cookie_namespace)
    dropped = (
        _BLOCKED_HEADERS_BY_PATH
        if address.prefix
        else _BLOCKED_HEADERS_BY_PORT
        if by_port
        else _BLOCKED_HEADERS
    )
    headers = []
    for key, name, value in response.end_to_end():
        if key in dropped or (key == "set-cookie" and browser_isolation.is_sandlot_cookie(value)):
            continue
        if key == "set-cookie":
            value = _scope_cookie(value, address)
        elif key == "location":
            value = _rewrite_location(value, address, grant)
        elif key == "referrer-policy" and by_port and value.lower() == "no-referrer":
            value = "same-origin"  # over plain HTTP, only Referer identifies the page's own forms
        headers.append((name, value))
    return headers


def _scope_cookie(cookie: str, address: PreviewAddress) -> str:
    """Restrict a Set-Cookie value to this preview."""
    pair, *attributes = cookie.split(";")
    scope_attributes = ("domain", "path") if address.prefix else ("domain",)
    kept = [each for each in attributes if each.partition("=")[0].strip().lower() not in scope_attributes]
    if address.prefix:
        kept.insert(0, f" Path=/{urls.host_label(address.id, address.port)}/")
    if address.cookie_namespace:
        pair = port_cookies.add_namespace(address.cookie_namespace, pair)
    shares_host = address.prefix or address.cookie_namespace
    if shares_host and not any(each.strip().lower() == "httponly" for each in kept):
        kept.append(" HttpOnly")  # or a script on another port could read it
    return ";".join([pair, *kept])


def _rewrite_location(url: str, address: PreviewAddress, grant: PreviewGrant) -> str:
    """Rewrite a redirect to any of the program's own addresses so that it stays in the preview."""
    if url.startswith("/") and not url.startswith("//"):
        return address.prefix + url
    local = [f"{name}:{address.port}" for name in ("localhost", "127.0.0.1", "0.0.0.0", "[::1]")]
    match = re.match(r"(?:https?:)?//([^/?#]*)", url)
    if match and match[1] in (_upstream_host(address, grant), address.host, *local):
        return address.origin + address.prefix + url[match.end() :]
    return url
