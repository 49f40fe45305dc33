"""A port that a Pod can reach only if NetworkPolicy is not enforced. Pods test it before their image runs."""

import asyncio
import logging
import socket
from ipaddress import ip_address
from urllib.parse import urlsplit

from sandlot.kubernetes.backend.manifests import ProbeAddress
from sandlot.model.errors import SetupError
from sandlot.settings.schema import Settings

log = logging.getLogger(__name__)


class _CloseOnConnect(asyncio.Protocol):
    def connection_made(self, transport: asyncio.BaseTransport) -> None:
        transport.close()


async def listen(settings: Settings) -> tuple[asyncio.Server | None, ProbeAddress]:
    if settings.pod_network_policy == "unenforced":
        log.warning(
            'pod_network_policy is "unenforced": sandboxes may reach each other, the cluster, private '
            "networks and a cloud's metadata service"
        )
        return None, None
    loop, given = asyncio.get_running_loop(), settings.replica_address
    name = socket.gethostname() if not given else _parse_host(given)
    try:
        host = (await loop.getaddrinfo(name, None, type=socket.SOCK_STREAM))[0][4][0]
        if ip_address(host).is_loopback:
            raise OSError("it is a loopback address")
        server = await loop.create_server(_CloseOnConnect, str(host), settings.pod_witness_port)
    except OSError as error:
        raise SetupError(
            f"cannot open the NetworkPolicy probe port on {name}: {error}. "
            "Set replica_address to an address of this server that Pods have a route to."
        ) from None
    return server, server.sockets[0].getsockname()[:2]


def _parse_host(address: str) -> str:
    bare_ipv6 = address.count(":") > 1 and "[" not in address
    return address if bare_ipv6 else urlsplit(f"//{address}").hostname or address
