"""What keeps one preview's pages from another's in a browser.

By host, a preview has an origin of its own, and its token is traded for a cookie that no script can read.
By port it has one too, but shares the host's cookies: see port_cookies.
By path, all share one origin. A cookie would go out with any page's requests there, so the token stays in
the path, and each page is given an origin that equals no other.
"""

from email.utils import formatdate

from sandlot.api.previews import e2b, urls
from sandlot.api.previews.messages import Headers, HttpHead, ProxyResponse
from sandlot.api.previews.urls import PreviewAddress
from sandlot.core.network.service import PreviewGrant
from sandlot.model.errors import Unauthorized

TOKEN_HEADER = "x-preview-token"
COOKIE = "sandlot_preview"

# Without allow-same-origin, which is the point.
_SANDBOX_CSP = (
    "sandbox allow-scripts allow-forms allow-popups allow-modals allow-downloads allow-pointer-lock"
)
# No cache may give a private answer to a request that lacks the cookie.
_PRIVATE_CACHE_HEADERS = (("Cache-Control", "private"), ("Vary", "Cookie"))


def parse_cookies(request: HttpHead) -> list[str]:
    values = (value for name, value in request.headers if name.lower() == "cookie")
    return [pair.strip(" \t") for value in values for pair in value.split(";")]


def is_sandlot_cookie(cookie: str) -> bool:
    """Cookies know no ports, so the dashboard's arrive here too. All of Sandlot's are named alike."""
    name = cookie.lstrip("= \t").lower()  # a browser sends "=a=b" back as "a=b"
    return name.removeprefix("__host-").removeprefix("__secure-").startswith("sandlot_")


def access_tokens(request: HttpHead, address: PreviewAddress) -> list[str]:
    """By port, the values of the access cookie. A public preview's is empty."""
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
        # Every one, since a neighbour can add a cookie of the same name for the whole domain.
        pairs = (cookie.removeprefix("__Host-").partition("=") for cookie in parse_cookies(request))
        found += [value for name, _, value in pairs if name == COOKIE][:200]
    return found


def _may_use_cookie(request: HttpHead, address: PreviewAddress) -> bool:
    """The preview's own pages may, and a link to it. Neighbours are the same site, so SameSite won't do."""
    if request.get("origin") not in ("", address.origin) and request.get("sec-fetch-site") != "same-origin":
        return False
    if site := request.get("sec-fetch-site"):
        followed = request.method == "GET" and request.get("sec-fetch-dest") == "document"
        return site in ("same-origin", "none") or followed
    # Over plain HTTP a browser does not say who is asking.
    referer = request.get("referer")
    return not referer or referer.startswith(f"{address.origin}/") or is_navigation(request)


def is_same_origin(request: HttpHead, address: PreviewAddress) -> bool:
    site = request.get("sec-fetch-site")
    return site == "same-origin" if site else request.get("referer").startswith(f"{address.origin}/")


def is_navigation(request: HttpHead) -> bool:
    mode = request.get("sec-fetch-mode")
    return request.method == "GET" and (mode == "navigate" if mode else "text/html" in request.get("accept"))


def redirect_or_preflight(
    request: HttpHead, address: PreviewAddress, ticket: PreviewGrant
) -> ProxyResponse | None:
    """An answer to give in the program's stead."""
    if not address.prefix:
        if not (address.token and is_navigation(request)):
            return None
        # The token leaves the address bar before the page can read it. A redirect would count as the
        # doing of the page around a frame, and get no cookie. A refresh is the frame's own.
        url = address.origin + address.target
        if request.get("sec-fetch-dest") == "iframe":
            return ProxyResponse(200, [("Refresh", f"0; url={url}"), ("Content-Type", "text/html")])
        return ProxyResponse(302, [("Location", url)])
    if not address.target.startswith("/"):  # relative links need the slash
        return ProxyResponse(308, [("Location", f"{address.prefix}/{address.target}")])
    if own := _localhost_origin(request, address):
        return ProxyResponse(302, [("Location", own + urls.with_token(address.target, ticket.token))])
    if request.get("origin") == "null" and (method := request.get("access-control-request-method")):
        headers = request.get("access-control-request-headers")
        return ProxyResponse(
            200, [("Access-Control-Allow-Methods", method), ("Access-Control-Allow-Headers", headers)]
        )
    return None


def _localhost_origin(request: HttpHead, address: PreviewAddress) -> str | None:
    """Chromium and Firefox resolve *.localhost themselves, so locally they can go by host."""
    agent = request.get("user-agent")
    if request.get("sec-fetch-mode") != "navigate" or request.method != "GET" or address.scheme != "http":
        return None
    name, _, port = address.host.rpartition(":")
    if name.strip("[]") not in urls.LOOPBACK or not ("Chrome/" in agent or "Firefox/" in agent):
        return None
    return f"http://{urls.host_label(address.id, address.port)}.localhost:{port}"


def security_headers(request: HttpHead, address: PreviewAddress, ticket: PreviewGrant) -> Headers:
    """Added to every answer of a preview."""
    if address.prefix:
        headers = [("Content-Security-Policy", _SANDBOX_CSP), ("Referrer-Policy", "no-referrer")]
        # A confined page is foreign even to its own files. To ask at all, it had to know the whole URL.
        return [*headers, ("Access-Control-Allow-Origin", "*")]
    if address.cookie_namespace:
        # The port's next holder could read a cached answer, or be made to run it.
        return [("Cache-Control", "no-store"), ("Cross-Origin-Resource-Policy", "same-origin")]
    if not ticket.token:
        return []
    if ticket.token == address.token:
        name = f"__Host-{COOKIE}" if address.scheme == "https" else COOKIE
        return [*_PRIVATE_CACHE_HEADERS, ("Set-Cookie", access_cookie(name, request, address, ticket))]
    return [*_PRIVATE_CACHE_HEADERS, ("Cross-Origin-Resource-Policy", "same-origin")]


def access_cookie(name: str, request: HttpHead, address: PreviewAddress, ticket: PreviewGrant) -> str:
    secure = address.scheme == "https"
    cookie = f"{name}={ticket.token or ''}; Path=/; HttpOnly"
    if ticket.expires_at:
        cookie += f"; Expires={formatdate(ticket.expires_at, usegmt=True)}"
    if request.get("sec-fetch-dest") == "iframe":
        return f"{cookie}; SameSite=None; Secure; Partitioned"
    return f"{cookie}; SameSite=Lax{'; Secure' * secure}"
