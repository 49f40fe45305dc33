"""The `doctor` check that the upstream proxy is reachable and accepts the password."""

import socket
from contextlib import suppress

from sandlot.model.errors import SetupError
from sandlot.model.proxy import ProxyError, ProxyServer, check_tunnel, connect_request
from sandlot.settings.egress import EgressSettings

_TIMEOUT = 5  # seconds
_PROBE_TARGET = "sandlot.invalid:443"  # a proxy checks the password before it resolves this name


def check(settings: EgressSettings) -> tuple[bool, str, str]:
    """Return whether the check passed, the details, and the fix."""
    try:
        proxy = settings.proxy
    except SetupError as error:
        detail, _, fix = error.message.partition(". ")
        return False, detail, fix
    servers = [server for server in dict.fromkeys([proxy.https, proxy.http]) if server]
    source = "upstream_proxy" if settings.upstream_proxy else "HTTPS_PROXY and HTTP_PROXY"
    for server in servers:
        if problem := _probe(server):
            return False, f"{server} {problem.reason}", f'Correct {source}, or set upstream_proxy = "none".'
    return True, f"{' and '.join(map(str, servers))}, from {source}" if servers else "none", ""


def _probe(server: ProxyServer) -> ProxyError | None:
    try:
        with socket.create_connection((server.host, server.port), _TIMEOUT) as connection:
            connection.sendall(connect_request(server, _PROBE_TARGET))
            # The proxy may be resolving the name.
            with suppress(TimeoutError), connection.makefile("rb") as answer:
                check_tunnel(answer.readline(1024))
    except ProxyError as error:
        return error if error.status in (None, 401, 407) else None
    except OSError:
        return ProxyError()
    return None
