"""The two pages that move a browser from a preview's path URL to the preview's own port.

The launch page answers the path URL and sets the access cookie. It tests that the port can be reached with
that cookie, since a firewall or a frame's cookie rules may prevent it, and stays by path if not.

The entry page is on the port. It erases what an earlier preview left in that origin, and opens the preview
with a same-origin navigation.
"""

from html import escape

from sandlot.api.previews import browser_isolation, urls
from sandlot.api.previews.messages import HttpHead, ProxyResponse
from sandlot.api.previews.urls import PreviewAddress
from sandlot.core.network.service import PreviewGrant
from sandlot.model.errors import Unsupported
from sandlot.model.port_lease import PortLease

_HTML = ("Content-Type", "text/html; charset=utf-8")
_PROBE_IMAGE = b'<svg xmlns="http://www.w3.org/2000/svg" width="1" height="1"/>'

# The probe is an image because that delays the load event, which browser automation waits for.
_LAUNCH_SCRIPT = """
const { probe, byPort, byPath } = document.currentScript.dataset;
const timer = setTimeout(() => go(byPath), 8000);
function go(url) {
  clearTimeout(timer);
  image.onload = image.onerror = null;
  location.replace(url + location.hash);
}
const image = new Image();
image.onload = () => go(byPort);
image.onerror = () => go(byPath);
image.src = probe;
"""

# An empty database records that this browser has erased the origin for this lease. Unlike an item of
# localStorage, it survives the program's own localStorage.clear().
_ENTRY_SCRIPT = """
const { marker } = document.currentScript.dataset;
const done = (request) => new Promise((resolve, reject) => {
  request.onsuccess = resolve;
  request.onerror = reject;
  request.onblocked = () => document.body.append("Close your other tabs of this address to continue.");
});
async function erase() {
  const names = (await indexedDB.databases()).map((it) => it.name);
  if (names.includes(marker)) return;
  localStorage.clear();
  sessionStorage.clear();
  await Promise.all(names.map((name) => done(indexedDB.deleteDatabase(name))));
  if (isSecureContext) {
    for (const name of await caches.keys()) await caches.delete(name);
    const buckets = navigator.storageBuckets;
    for (const name of (await buckets?.keys()) ?? []) await buckets.delete(name);
    const files = await navigator.storage.getDirectory();
    for await (const name of files.keys()) await files.removeEntry(name, { recursive: true });
  }
  await done(indexedDB.open(marker));
}
const enter = () => location.replace(`${location.origin}/${location.hash.slice(2)}`);
if (marker) erase().then(enter, () => document.body.append("This address's old data could not be erased."));
else enter();
"""


def should_launch(request: HttpHead, address: PreviewAddress) -> bool:
    """Whether to serve the launch page: only for browser navigation.

    The Accept header is not enough to tell, because Java's HTTP client also asks for HTML.
    """
    navigates = request.get("sec-fetch-mode") == "navigate" or request.get("upgrade-insecure-requests") == "1"
    return navigates and request.method == "GET" and bool(address.prefix) and not address.stays_by_path


def launch_response(
    request: HttpHead, address: PreviewAddress, grant: PreviewGrant, lease: PortLease, namespace: str
) -> ProxyResponse:
    entry = urls.origin_with_port(address, lease.host_port) + _entry_path(lease)
    by_path = f"{address.prefix}/{urls.STAY_BY_PATH}{request.target.removeprefix(address.prefix)}"
    data = {"probe": f"{entry}.svg", "by-port": f"{entry}#{address.target}", "by-path": by_path}
    link = f'<noscript><a href="{escape(by_path)}">Open the preview</a></noscript>'
    cookie = browser_isolation.access_cookie(namespace, request, address, grant)
    headers = [_HTML, ("Referrer-Policy", "no-referrer"), ("Set-Cookie", cookie)]
    return ProxyResponse(200, headers, _render_page(_LAUNCH_SCRIPT, data, link))


def entry_response(request: HttpHead, address: PreviewAddress, lease: PortLease) -> ProxyResponse | None:
    """Serve the entry page or the probe. Only a browser that got the launch page knows their paths."""
    if not address.target.startswith(_entry_path(lease)) or not browser_isolation.access_tokens(
        request, address
    ):
        return None
    if address.target.endswith(".svg"):
        return ProxyResponse(200, [("Content-Type", "image/svg+xml")], _PROBE_IMAGE)
    data = {"marker": f"sandlot-{lease.key[:12]}" if lease.reused else ""}
    return ProxyResponse(
        200, [_HTML, ("Referrer-Policy", "strict-origin")], _render_page(_ENTRY_SCRIPT, data)
    )


def intercept(request: HttpHead, address: PreviewAddress, lease: PortLease) -> ProxyResponse | None:
    """Isolate previews that use the same port one after another."""
    if request.get("service-worker"):  # it would also control the next preview on this port
        raise Unsupported("a preview by port cannot have a service worker. Set preview_domain for that.")
    if (
        lease.reused
        and browser_isolation.is_navigation(request)
        and not browser_isolation.is_same_origin(request, address)
    ):
        return ProxyResponse(302, [("Location", f"{address.origin}{_entry_path(lease)}#{address.target}")])
    return None


def _entry_path(lease: PortLease) -> str:
    return f"/.sandlot/{lease.key}"


def _render_page(script: str, data: dict[str, str], body: str = "") -> bytes:
    attributes = "".join(f' data-{name}="{escape(value)}"' for name, value in data.items())
    head = '<!doctype html><title>Opening the preview</title><link rel="icon" href="data:,">'
    return f"{head}<body>{body}<script{attributes}>{script}</script>".encode()
