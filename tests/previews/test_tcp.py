"""Raw TCP: over the API's WebSocket, and on published ports."""

import hashlib
import json
import os
import random
import socket
from contextlib import ExitStack, contextmanager

import pytest
from websockets.exceptions import ConnectionClosedError, InvalidStatus
from websockets.sync.client import connect as websocket

from tests.previews.preview_requests import RAW, WEB, connect, expect_preview_error, read_to_end, serve, url
from tests.support.client import expect_error, ok
from tests.support.server import running_server
from tests.support.waiting import until

DATA = random.Random(2).randbytes(3 << 20)
DIGEST = hashlib.sha256(DATA).hexdigest().encode()


def forward(box, port, key=None, **options):
    address = box.client.base_url.copy_with(scheme="ws", path=f"{box.path}/ports/{port}/tcp")
    headers = {"Authorization": f"Bearer {key or box.client.key}"}
    return websocket(str(address), additional_headers=headers, proxy=None, **options)


def refusal(box, port, key=None):
    with pytest.raises(InvalidStatus) as caught, forward(box, port, key):
        pass
    return caught.value.response.status_code, json.loads(caught.value.response.body)["code"]


def test_the_response_comes_after_the_client_has_half_closed(site):
    with forward(site, RAW) as tcp:
        assert tcp.recv() == b"hello\n"
        tcp.send(DATA)
        tcp.send(b"")
        assert list(tcp) == [DIGEST, b""]
    assert tcp.close_code == 1000


def test_bytes_arrive_after_the_program_has_half_closed(site, web):
    with forward(site, RAW) as tcp:
        tcp.send(b"late\n")
        assert [tcp.recv(), tcp.recv()] == [b"hello\n", b""]
        tcp.send(DATA)
        tcp.send(b"")
        assert list(tcp) == []
    assert until(lambda: ok(web.get(url(site))).get("late")) == len(DATA)


def test_a_forward_is_refused_before_the_handshake(site, new_tenant):
    assert refusal(site, 9999) == (502, "port_closed")
    assert refusal(site, 70000) == (400, "invalid_request")
    assert refusal(site, RAW, "wrong") == (401, "unauthorized")
    assert refusal(site, RAW, new_tenant().key) == (404, "sandbox_not_found")


def test_text_is_refused_with_a_reason(site):
    with forward(site, RAW) as tcp, pytest.raises(ConnectionClosedError, match=r"1003.*binary"):
        tcp.send("text")
        list(tcp)


def test_losing_the_sandbox_ends_the_forward_with_a_reason(box):
    with forward(serve(box), RAW) as tcp, pytest.raises(ConnectionClosedError, match=r"1011.*sandbox"):
        ok(box.post("/purge"))
        list(tcp)


def test_publishing_needs_the_operators_range(site):
    assert "publish_range" in expect_error(site.put("/ports/80/published"), 400, "unsupported")["message"]


@pytest.mark.slow
def test_without_a_range_only_the_operator_publishes_on_an_address_that_it_names(start_server):
    server, port = start_server(), free_range(1)[0]
    operator, body = server.client(), {"host": "127.0.0.1", "host_port": port}
    theirs = server.client(operator.new_key()).create()
    expect_error(theirs.put("/ports/80/published", json=body), 400, "unsupported")
    box = serve(operator.create())
    expect_error(box.put(f"/ports/{RAW}/published", json=body | {"host_port": 0}), 400)
    assert ok(box.put(f"/ports/{RAW}/published", json=body))["host"] == "127.0.0.1"
    server.restart()
    assert digest(port) == DIGEST
    ok(box.post("/purge"))
    until(lambda: not listening(port))


def free_range(size):
    """A port range below the kernel's ephemeral ports, so that it stays free."""
    while True:
        first = random.SystemRandom().randrange(30200, 32700)
        if not any(listening(port) for port in range(first, first + size)):
            return range(first, first + size)


def listening(port):
    try:
        socket.create_server(("127.0.0.1", port)).close()
    except OSError:
        return True
    return False


@pytest.fixture(scope="module")
def host():
    ports = free_range(3)
    settings = {"max_published_ports": 2, "max_inbound_connections": 3}
    with running_server(publish_range=f"{ports[0]}-{ports[-1]}", **settings) as server:
        server.ports = ports
        yield server


@contextmanager
def sandbox(server, **order):
    box = server.client().create(**order)
    yield box
    ok(box.post("/purge"))
    until(lambda: not any(map(listening, server.ports)))


def digest(port):
    with connect(port) as connection:
        connection.sendall(DATA)
        connection.shutdown(socket.SHUT_WR)
        return read_to_end(connection).removeprefix(b"hello\n")


def test_a_published_port_and_a_url_survive_the_server_and_wake_the_sandbox(host, web):
    with sandbox(host, auto_resume=True) as box:
        published, given = ok(serve(box).put(f"/ports/{RAW}/published")), url(box)
        assert published["host_port"] in host.ports
        assert digest(published["host_port"]) == DIGEST
        box.do("pause")
        host.restart()
        assert ok(box.put(f"/ports/{RAW}/published")) == published
        assert ok(box.get("/ports"))["published"] == [published]
        assert digest(published["host_port"]) == DIGEST
        ok(web.get(given))


def test_unpublishing_cuts_connections_and_a_closed_port_resets(host):
    with sandbox(host) as box:
        port = ok(box.put(f"/ports/{RAW}/published"))["host_port"]
        with pytest.raises(ConnectionResetError), connect(port) as connection:
            read_to_end(connection)
        serve(box)
        with connect(port) as connection:
            assert connection.recv(10) == b"hello\n"
            ok(box.delete(f"/ports/{RAW}/published"))
            with pytest.raises(ConnectionResetError):
                read_to_end(connection)
        assert not listening(port)
        expect_error(box.delete(f"/ports/{RAW}/published"), 404, "port_not_published")


def test_host_ports_are_allocated_and_freed(host):
    first, second, third = host.ports
    with sandbox(host) as box, socket.create_server(("127.0.0.1", third)):
        other = host.client().create()
        expect_error(box.put("/ports/1/published", json={"host_port": third + 1}), 400)
        expect_error(box.put("/ports/1/published", json={"host_port": third}), 409, "host_port_taken")
        ok(other.put("/ports/1/published", json={"host_port": first}))
        expect_error(other.put("/ports/1/published", json={"host_port": second}), 409, "already_published")
        assert ok(other.put("/ports/2/published"))["host_port"] == second
        expect_error(other.put("/ports/3/published"), 429)
        expect_error(box.put("/ports/1/published"), 409, "host_port_taken")
        ok(other.delete())
        until(lambda: not listening(first))
        ok(box.put("/ports/1/published", json={"host_port": first}))


@pytest.mark.slow
def test_cycles_with_published_ports_leak_nothing(host):
    def descriptors():
        return len(os.listdir(f"/proc/{host.process.pid}/fd"))

    def one_round():
        with ExitStack() as held, sandbox(host) as box:  # its connection is open when it goes
            port = ok(serve(box).put(f"/ports/{RAW}/published"))["host_port"]
            assert digest(port) == DIGEST
            assert held.enter_context(connect(port)).recv(10) == b"hello\n"
        box.client.close()

    one_round()
    before = descriptors()
    for _ in range(12):
        one_round()
    until(lambda: descriptors() < before + 6)  # the pool may have been short of a machine


def test_connections_are_capped_for_each_sandbox(host, web):
    with sandbox(host) as box, ExitStack() as held:
        serve(box)
        for _ in range(3):
            held.enter_context(forward(box, WEB))
        assert refusal(box, WEB) == (429, "too_many_connections")
        expect_preview_error(web.get(url(box)), 429, "too_many_connections")
        expect_preview_error(web.get(url(host.client().create())), 502, "port_closed")
        held.close()
        until(lambda: web.get(url(box)).is_success)


@pytest.mark.parametrize("polite", [True, False])
def test_a_client_that_leaves_frees_its_connection(site, polite):
    for path in "silence", "pour?blocks=100000":
        with forward(site, WEB, max_queue=None) as tcp:
            tcp.send(f"GET /{path} HTTP/1.1\r\nHost: localhost:{WEB}\r\n\r\n".encode())
            assert tcp.recv().startswith(b"HTTP/1.1 200")
            if not polite:
                tcp.socket.shutdown(socket.SHUT_RDWR)
    until(lambda: f":{WEB:04X} 01 " not in site.out("cat /proc/net/tcp"))
