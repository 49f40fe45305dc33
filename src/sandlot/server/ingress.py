"""The listeners for previews and published ports."""

import logging
from collections.abc import AsyncIterator, Iterator
from contextlib import ExitStack, aclosing, asynccontextmanager, contextmanager
from urllib.parse import urlsplit

from sandlot.api.previews.client_connection import TcpServer
from sandlot.api.previews.forwarding import Connect
from sandlot.api.previews.port_listeners import PortListeners
from sandlot.api.previews.proxy import ProxySession
from sandlot.api.previews.published_ports import serve_published_ports
from sandlot.core.service import Core
from sandlot.model.errors import SetupError
from sandlot.model.ports import PreviewEndpoint
from sandlot.server import listeners
from sandlot.server.listeners import Listener
from sandlot.settings.data_dir import DataDir
from sandlot.settings.ingress import DEFAULT_PREVIEW_PORTS, port_range
from sandlot.settings.schema import Settings

log = logging.getLogger(__name__)

_WILDCARD_HOSTS = ("0.0.0.0", "::")


@contextmanager
def bind_preview_listener(settings: Settings, apis: list[Listener]) -> Iterator[Listener]:
    """Bind the preview listener. By default it reuses its previous port, so that URLs stay valid."""
    if settings.backend != "local" and port_range(settings.preview_ports):
        raise SetupError(
            "a cluster's Service cannot forward preview_ports. Remove it, and use preview_domain."
        )
    if settings.publishable_ports:
        with listeners.bind_listener(_format_address(settings.publish_address, 0), setting="publish_address"):
            pass
    previous_port = DataDir(settings.data_dir).read_server_info().get("preview_port")
    if settings.preview_listen:
        addresses = [settings.preview_listen]
    else:
        # Avoid the next port, which another server may want, and stay below the ephemeral range.
        default_port = 10000 + apis[0].port % 20000
        ports = [previous_port or default_port, *range(default_port, default_port + 100)]
        taken = {api.port for api in apis}
        free = [port for port in ports if port not in taken and port not in settings.publishable_ports]
        addresses = [_format_address(apis[0].host, port) for port in [*free, 0]]
    for address in addresses:
        with ExitStack() as stack:
            try:
                listener = stack.enter_context(
                    listeners.bind_listener(address, (), apis[0].tls, "preview_listen")
                )
                listener.listen("preview_listen")  # another process can still take a port that is only bound
            except SetupError:
                if address == addresses[-1]:
                    raise
                continue
            if previous_port not in (None, listener.port):
                log.warning(
                    "previews have moved from port %d to %d: old URLs fail", previous_port, listener.port
                )
            yield listener
            return


@asynccontextmanager
async def serve_ingress(
    core: Core, listener: Listener, api: Listener, e2b_runtime: Connect | None = None
) -> AsyncIterator[None]:
    if core.settings.preview_url:
        url = urlsplit(core.settings.preview_url)
        core.previews.endpoint = PreviewEndpoint(url.scheme, url.hostname, url.port)
    else:
        host = None if listener.host in (api.host, *_WILDCARD_HOSTS) else listener.host
        core.previews.endpoint = PreviewEndpoint(listener.scheme, host, listener.port)
    duplicate = listener.socket.dup()  # the event loop closes the socket that it is given
    tcp_server = await TcpServer.open(
        duplicate,
        lambda client: ProxySession(core, client, e2b_runtime).serve(),
        half_close=False,
        tls=listener.tls,
    )
    port_listeners = PortListeners(core, listener.host, listener.tls)
    async with aclosing(tcp_server), aclosing(port_listeners), serve_published_ports(core):
        if ports := _preview_ports(core.settings, core.previews.endpoint, listener):
            await core.previews.ports.start(port_listeners, ports)
            log.info("browsers get a port for each preview, from %d to %d", ports[0], ports[-1])
        yield


def _preview_ports(settings: Settings, endpoint: PreviewEndpoint, listener: Listener) -> range:
    """Return the ports for previews.

    By default there are none with `preview_domain`, or behind a proxy or a Service that forwards only one
    port.
    """
    if settings.preview_ports:
        return port_range(settings.preview_ports)
    port = endpoint.port or (443 if endpoint.scheme == "https" else 80)
    direct = (endpoint.scheme, port) == (listener.scheme, listener.port) and settings.backend == "local"
    return DEFAULT_PREVIEW_PORTS if direct and not settings.preview_domain else range(0)


def _format_address(host: str, port: int) -> str:
    return f"[{host}]:{port}" if ":" in host else f"{host}:{port}"
