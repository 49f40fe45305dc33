"""The gateway's namespace, with bare namespaces in the place of sandboxes."""

import os
import resource
import socket
import threading
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack

import pytest

from sandlot.backends.local import syscalls
from sandlot.backends.local.network import veth
from sandlot.gateway.protocol import GATEWAY_ADDRESS


def apart(work):
    with ThreadPoolExecutor(1) as thread:
        return thread.submit(work).result()


@pytest.fixture
def stack():
    with ExitStack() as stack:
        yield stack


@pytest.fixture
def gateway(stack):
    """Its two sockets, and what makes a socket in a newly linked namespace."""
    namespace = apart(veth.make_namespace)
    stack.callback(os.close, namespace)
    streams, queries = map(stack.enter_context, apart(lambda: veth.listen(namespace)))
    streams.settimeout(30), queries.settimeout(30)
    addresses = (GATEWAY_ADDRESS + number for number in range(1, 2000))

    def linked(kind):
        syscalls.unshare(syscalls.CLONE_NEWNET)
        thread = threading.get_native_id()
        address = apart(lambda: veth.create_veth(namespace, thread, addresses))
        return stack.enter_context(socket.socket(type=kind)), str(address)

    return streams, queries, lambda kind: apart(lambda: linked(kind))


def test_even_with_privilege_a_link_cannot_send_as_another(gateway):
    _, queries, linked = gateway
    (honest, address), (forger, _) = linked(socket.SOCK_DGRAM), linked(socket.SOCK_DGRAM)
    forger.setsockopt(socket.IPPROTO_IP, socket.IP_TRANSPARENT, 1)
    forger.bind((address, 0))
    forger.sendto(b"forged", (str(GATEWAY_ADDRESS), 53))
    honest.sendto(b"honest", (str(GATEWAY_ADDRESS), 53))
    data, (source, _) = queries.recvfrom(99)
    assert (data, source) == (b"honest", address)


@pytest.mark.slow
def test_more_than_a_thousand_links_fit(gateway):
    streams, _, linked = gateway
    most = resource.getrlimit(resource.RLIMIT_NOFILE)[1]
    resource.setrlimit(resource.RLIMIT_NOFILE, (most, most))
    for client, address in [linked(socket.SOCK_STREAM) for _ in range(1100)]:
        client.settimeout(30)
        client.connect((str(GATEWAY_ADDRESS), 80))
        with streams.accept()[0] as accepted:
            assert accepted.getpeername()[0] == address
