"""A program sees the network as it would on a machine, wherever the policy lets it through."""

import socket
import socketserver
import struct

import pytest

from tests.egress.probes import (
    GreetingHandler,
    connects,
    curl,
    echoed_request,
    greeting,
    python,
    wait_for_refusal,
)
from tests.support.client import expect_error, ok
from tests.support.fake_internet import PRIVATE, EchoHandler, fake_internet
from tests.support.server import running_server
from tests.support.waiting import until


class Mirror(socketserver.StreamRequestHandler):
    """Answers with the head of the request, byte for byte."""

    def handle(self):
        head = b"".join(iter(self.rfile.readline, b"\r\n"))
        self.server.requests.append(head)
        self.wfile.write(b"HTTP/1.1 200 OK\r\nContent-Length: %d\r\n\r\n%s" % (len(head), head))


def allowing(*rules):
    return {"default": "deny", "allow": list(rules)}


def test_a_closed_port_is_refused_until_it_opens(box, net):
    address = net.add("late.test")
    policies = {}, {"deny": ["other.test"]}, allowing(address), allowing("late.test")
    for port, policy in enumerate(policies, 7000):
        ok(box.put("/network", json=policy))
        host = address if address in policy.get("allow", ()) else "late.test"
        assert not connects(box, host, port)
        net.serve(address, port, GreetingHandler)
        assert connects(box, host, port)


def test_a_server_gets_one_connection_and_its_reset_arrives_as_one(box, net):
    class Resetter(socketserver.BaseRequestHandler):
        def handle(self):
            self.server.requests.append(self.request.recv(9))
            self.request.setsockopt(socket.SOL_SOCKET, socket.SO_LINGER, struct.pack("ii", 1, 0))
            self.request.close()

    class Listener(socketserver.BaseRequestHandler):
        def handle(self):
            self.request.sendall(b"hello")
            try:
                self.server.requests.append(self.request.recv(9))
            except ConnectionResetError:
                self.server.requests.append("reset")

    address = net.add("reset.test")
    resetter, listener = net.serve(address, 1, Resetter), net.serve(address, 2, Listener)
    code = r"""
import struct
s = socket.create_connection(("reset.test", 1)); s.send(b"one\n")
try: s.recv(1)
except ConnectionResetError: print("reset")
s = socket.create_connection(("reset.test", 2)); s.recv(5)
s.setsockopt(socket.SOL_SOCKET, socket.SO_LINGER, struct.pack("ii", 1, 0)); s.close()
"""
    assert python(box, code) == "reset"
    assert (resetter.requests, until(lambda: listener.requests)) == ([b"one\n"], ["reset"])


def test_a_request_to_an_allowed_proxy_reaches_it_unchanged(api, net, site):
    address = net.add("proxy.test")
    proxy, _ = net.serve(address, 3128, Mirror), net.serve(address, 80, Mirror)
    box = api.create(network=allowing("proxy.test", "site.test"))
    before = len(site.requests)
    for url in "http://site.test/a", "http://other.test/a":
        _, head = curl(box, "-0", "-x", "me:pw@proxy.test:3128", url)
        assert head.startswith(f"GET {url} HTTP/1.0") and "Proxy-Authorization: Basic bWU6cHc=" in head
    curl(box, "-x", "proxy.test:3128", "https://other.test/")
    assert proxy.requests[-1].startswith(b"CONNECT other.test:443 HTTP/1.1\r\n")

    # On a web port the same request could name another site of a shared server.
    _, head = curl(box, "-x", "me:pw@proxy.test:80", "http://site.test/a")
    assert head.startswith("GET http://site.test/a ") and "Proxy-Authorization: Basic bWU6cHc=" in head
    assert curl(box, "-x", "proxy.test:80", "http://other.test/")[0] == 403
    assert len(site.requests) == before


@pytest.mark.slow
def test_fake_ip_dns_works_and_the_range_is_otherwise_closed():
    class EveryName(dict):
        def __contains__(self, name):
            return True

        def __missing__(self, name):
            return {"A": ["198.18.0.99"]}

    with fake_internet() as net, net.machine.entered():
        net.machine.ip("address add 198.18.0.1/15 dev out")  # as such a VPN's device has
        site, inner = (net.web(name, network="198.18.0.") for name in ("site.test", "db.internal"))
        net.serve(site.address, 22, GreetingHandler)
        own = net.serve("198.18.0.1", 80, EchoHandler, on=net.machine)
        net.records["own.test"] = {"A": ["198.18.0.1"]}
        with running_server(net.wrapper()) as server:
            tenant = server.client(server.client().new_key())
            box = tenant.create()
            assert curl(box, "http://site.test/")[0] == 403
            wait_for_refusal(box, host="site.test", rule="private")
            expect_error(
                tenant.post("/v1/webhooks", json={"url": "http://site.test/"}), 400, "destination_refused"
            )

        net.name_server(vpn := net.add(network=PRIVATE), EveryName(net.records))
        (net.directory / "resolv.conf").write_text(f"nameserver {vpn}\n")
        with running_server(net.wrapper()) as server:
            tenant = server.client(server.client().new_key())
            ok(tenant.post("/v1/webhooks", json={"url": "http://site.test/in"}))
            for policy in {}, allowing("site.test"):
                box = tenant.create(network=policy)
                assert echoed_request(box, "http://site.test/")["address"] == site.address
                assert echoed_request(box, "https://site.test/")["tls"]
                assert (greeting(box, "site.test", 22), connects(box, "site.test", 23)) == ("hello", False)
                for name in "db.internal", "own.test", inner.address:
                    assert curl(box, f"http://{name}/")[0] in (0, 403)
            until(lambda: any(request["path"] == "/in" for request in site.requests))
        assert inner.requests == own.requests == []
