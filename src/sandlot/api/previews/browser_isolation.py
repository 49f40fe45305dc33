"""Isolates previews from each other in a browser.

By host: each preview has its own origin, and its token is exchanged for an HttpOnly cookie.

By port: each preview has its own origin, but all share the host's cookies. See `port_cookies`.

By path: all previews share one origin, where any page's requests would carry a cookie. So the token stays in
the path, and a CSP sandbox gives each page an opaque origin.
"""

from email.utils import formatdate

from sandlot.api.previews import e2b, urls
from sandlot.api.previews.messages import Headers, HttpHead, ProxyResponse
from sandlot.api.previews.urls import PreviewAddress
from sandlot.core.network.service import PreviewGrant
from sandlot.model.errors import Unauthorized

TOKEN_HEADER = "x-preview-token"
COOKIE = "sandlot_preview"

# Omitting allow-same-origin gives the page an opaque origin.
_SANDBOX_CSP = (
    "sandbox allow-scripts allow-forms allow-popups allow-modals allow-downloads allow-pointer-lock"
)
# Caches must not serve a private response to a request without the cookie.
_PRIVATE_CACHE_HEADERS = (("Cache-Control", "private"), ("Vary", "Cookie"))


def parse_cookies(request: HttpHead) -> list[str]:
    values = (value for name, value in request.headers if name.lower() == "cookie")
    return [pair.strip(" \t") for value in values for pair in value.split(";")]


def is_sandlot_cookie(cookie: str) -> bool:
    """Whether a cookie is Sandlot's own. Cookies ignore ports, so the dashboard's also arrive here."""
    name = cookie.lstrip("= \t").lower()  # a browser sends "=a=b" back as "a=b"
    return name.removeprefix("__host-").removeprefix("__secure-").startswith("sandlot_")


def access_tokens(request: HttpHead, address: PreviewAddress) -> list[str]:
    """Return the access cookie's values for a preview by port. A public preview's value is empty."""
    pairs = (cookie.partition("=") for cookie in parse_cookies(request))
    return [value for name, _, value in pairs if name == address.cookie_namespace][:200]


def extract_tokens(request: HttpHead, address: PreviewAddress) -> list[str]:
    if address.cookie_namespace:
        if _may_use_cookie(request, address) and (values := access_tokens(request, address)):
            return values
        message = "this address works only in a browser that has opened the preview's URL. Open that URL."
        raise Unauthorized(message, code="preview_token_required")
    found = [address.token or "", request.get(TOKEN_HEADER), request.get(e2b.TOKEN_HEADER)]
    if not address.prefix and request.get("cookie") and _may_use_cookie(request, address):
        # Try all values: another preview can set a cookie of the same name for the whole domain.
        pairs = (cookie.removeprefix("__Host-").partition("=") for cookie in parse_cookies(request))
        found += [value for name, _, value in pairs if name == COOKIE][:200]
    return found


def _may_use_cookie(request: HttpHead, address: PreviewAddress) -> bool:
    """Allow cookie authentication only for the preview's own pages and for top-level navigation.

    SameSite is not enough, because other previews count as the same site.
    """
    if request.get("origin") not in ("", address.origin) and request.get("sec-fetch-site") != "same-origin":
        return False
    if site := request.get("sec-fetch-site"):
        followed = request.method == "GET" and request.get("sec-fetch-dest") == "document"
        return site in ("same-origin", "none") or followed
    # Browsers send no Sec-Fetch headers over plain HTTP.
    referer = request.get("referer")
    return not referer or referer.startswith(f"{address.origin}/") or is_navigation(request)


def is_same_origin(request: HttpHead, address: PreviewAddress) -> bool:
    site = request.get("sec-fetch-site")
    return site == "same-origin" if site else request.get("referer").startswith(f"{address.origin}/")


def is_navigation(request: HttpHead) -> bool:
    mode = request.get("sec-fetch-mode")
    return request.method == "GET" and (mode == "navigate" if mode else "text/html" in request.get("accept"))


def redirect_or_preflight(
    request: HttpHead, address: PreviewAddress, grant: PreviewGrant
) -> ProxyResponse | None:
    """Return a redirect or CORS preflight response, if the proxy must respond instead of the program."""
    if not address.prefix:
        if not (address.token and is_navigation(request)):
            return None
        # Remove the token from the URL before the page can read it. In an iframe, a redirect counts as
        # the parent page's request and gets no cookie, so use a refresh, which counts as the frame's.
        url = address.origin + address.target
        if request.get("sec-fetch-dest") == "iframe":
            return ProxyResponse(200, [("Refresh", f"0; url={url}"), ("Content-Type", "text/html")])
        return ProxyResponse(302, [("Location", url)])
    if not address.target.startswith("/"):  # relative links need the slash
        return ProxyResponse(308, [("Location", f"{address.prefix}/{address.target}")])
    if origin := _localhost_origin(request, address):
        return ProxyResponse(302, [("Location", origin + urls.with_token(address.target, grant.token))])
    if request.get("origin") == "null" and (method := request.get("access-control-request-method")):
        headers = request.get("access-control-request-headers")
        return ProxyResponse(
            200, [("Access-Control-Allow-Methods", method), ("Access-Control-Allow-Headers", headers)]
        )
    return None


def _localhost_origin(request: HttpHead, address: PreviewAddress) -> str | None:
    """Return the preview's *.localhost origin for local Chromium and Firefox, which resolve such names."""
    agent = request.get("user-agent")
    if request.get("sec-fetch-mode") != "navigate" or request.method != "GET" or address.scheme != "http":
        return None
    name, _, port = address.host.rpartition(":")
    if name.strip("[]") not in urls.LOOPBACK or not ("Chrome/" in agent or "Firefox/" in agent):
        return None
    return f"http://{urls.host_label(address.id, address.port)}.localhost:{port}"


def security_headers(request: HttpHead, address: PreviewAddress, grant: PreviewGrant) -> Headers:
    """Return the headers to add to every response of a preview."""
    if address.prefix:
        headers = [("Content-Security-Policy", _SANDBOX_CSP), ("Referrer-Policy", "no-referrer")]
        # A sandboxed page needs CORS even for its own files. Any requester already knows the full URL.
        return [*headers, ("Access-Control-Allow-Origin", "*")]
    if address.cookie_namespace:
        # The next preview on this port could read a cached response, or be made to run it.
        return [("Cache-Control", "no-store"), ("Cross-Origin-Resource-Policy", "same-origin")]
    if not grant.token:
        return []
    if grant.token == address.token:
        name = f"__Host-{COOKIE}" if address.scheme == "https" else COOKIE
        return [*_PRIVATE_CACHE_HEADERS, ("Set-Cookie", access_cookie(name, request, address, grant))]
    return [*_PRIVATE_CACHE_HEADERS, ("Cross-Origin-Resource-Policy", "same-origin")]


def add_security_headers(headers: Headers, security: Headers) -> Headers:
    """Add them to a program's headers. Our resource policy replaces its own, as browsers ignore two."""
    replaced = {name.lower() for name, _ in security} & {"cross-origin-resource-policy"}
    return [pair for pair in headers if pair[0].lower() not in replaced] + security


def access_cookie(name: str, request: HttpHead, address: PreviewAddress, grant: PreviewGrant) -> str:
    secure = address.scheme == "https"
    cookie = f"{name}={grant.token or ''}; Path=/; HttpOnly"
    if grant.expires_at:
        cookie += f"; Expires={formatdate(grant.expires_at, usegmt=True)}"
    if request.get("sec-fetch-dest") == "iframe":
        return f"{cookie}; SameSite=None; Secure; Partitioned"
    return f"{cookie}; SameSite=Lax{'; Secure' * secure}"
