"""What leaves a sandbox, and what does not."""

import hashlib
import os
import socketserver
from functools import partial

import pytest

from tests.egress.probes import (
    GreetingHandler,
    OpenConnection,
    curl,
    echoed_request,
    greeting,
    python,
    refusals,
    wait_for_refusal,
)
from tests.support.client import ok
from tests.support.fake_internet import MACHINE, PRIVATE, PUBLIC_V6, EchoHandler, FileHandler
from tests.support.waiting import until

PROXY = "http://gateway.sandlot.internal:3128"


def only(*allow, **more):
    return {"default": "deny", "allow": list(allow), **more}


@pytest.fixture(scope="module")
def greeter(net):
    address = net.add("greeter.test", "alias.test")
    for port in 22, 23:
        net.serve(address, port, GreetingHandler)
    return address


def test_the_default_reaches_the_public_internet(box, site, greeter):
    assert not echoed_request(box, "http://site.test/")["tls"]
    assert echoed_request(box, "https://site.test/")["tls"]
    assert echoed_request(box, f"http://{site.address}/")["address"] == site.address
    assert greeting(box, "greeter.test", 22) == "hello"
    assert box.exec(["curl", "-s", "http://site.test:81/"])["exit_code"] == 7  # could not connect
    assert refusals(box) == []


@pytest.mark.parametrize("proxied", [False, True])
def test_an_allowed_name_needs_no_other_rule_and_a_refusal_names_host_and_rule(api, site, other, proxied):
    env = {"http_proxy": PROXY, "https_proxy": PROXY} if proxied else {}
    box = api.create(network=only("site.test"), env=env)
    before = len(other.requests)
    assert echoed_request(box, "http://site.test/a?b")["path"] == "/a?b"
    assert echoed_request(box, "https://site.test/")["tls"]
    for scheme in "http", "https":
        assert box.exec(["curl", "-sf", f"{scheme}://other.test/"])["exit_code"] in (6, 22, 56)  # no timeout
    assert wait_for_refusal(box, host="other.test")["rule"] == "default: deny"
    assert len(other.requests) == before


def test_dns_carries_nothing_out_under_deny(api, net, site):
    box = api.create(network=only("*.wild.test", site.address))
    net.records["a.b.wild.test"] = net.records["wild.test"] = {"A": [site.address]}
    assert box.out("getent hosts a.b.wild.test").split()[0] == site.address
    for name in "stolen.evil.test", "wild.test", "notwild.test":
        assert box.exec(["getent", "hosts", name])["exit_code"] == 2
        assert name not in net.asked
    assert wait_for_refusal(box, host="stolen.evil.test")["protocol"] == "dns"


def test_any_name_server_is_the_gateway_over_udp_and_tcp(api, net, other):
    net.records["mail.test"] = {"TXT": ['"some text"']}
    box = api.create(network=only("mail.test"))
    code = r"""
query = b"\1\2\1\0\0\1\0\0\0\0\0\0\4mail\4test\0\0\x10\0\1"
for kind, head in (socket.SOCK_DGRAM, b""), (socket.SOCK_STREAM, len(query).to_bytes(2)):
    s = socket.socket(type=kind); s.settimeout(30); s.connect((sys.argv[1], 53)); s.send(head + query)
    print(b"some text" in s.recv(999))
"""
    assert python(box, code, other.address).split() == ["True", "True"]


def test_a_sandbox_can_have_name_servers_of_its_own(new_tenant, net, site, other):
    secret = net.web("secret.test", network=PRIVATE)
    records = {"site.test": {"A": [other.address]}, "opened.test": {"A": [secret.address]}}
    net.name_server(resolver := net.add(), records)
    box = new_tenant().create(network={"dns": [resolver]})
    assert echoed_request(box, "http://site.test/")["address"] == other.address
    curl(box, "http://opened.test/")  # a name that the operator opened is not the tenant's to point
    curl(box, "-H", "Host: opened.test", f"http://{secret.address}/")
    assert secret.requests == []


def test_an_allowed_name_leads_only_where_the_gateway_resolves_it(api, site, other):
    box = api.create(network=only("site.test"))
    for scheme, port in ("http", 80), ("https", 443):
        forged = "--resolve", f"site.test:{port}:{other.address}"
        assert echoed_request(box, *forged, f"{scheme}://site.test/")["address"] == site.address


def test_another_name_at_an_allowed_address_is_refused(api, site):
    box = api.create(network=only("site.test"))
    echoed_request(box, "http://site.test/")
    before = len(site.requests)
    status, body = curl(box, "-H", "Host: other.test", "http://site.test/")
    assert (status, "other.test:80 (default: deny)" in body) == (403, True)
    assert curl(box, "-k", "--resolve", f"other.test:443:{site.address}", "https://other.test/")[0] == 0
    assert curl(box, "-k", f"https://{site.address}/")[0] == 0
    wait_for_refusal(box, host="other.test", port=443, rule="default: deny")
    code = r"""
import time
for pause, start in (0.3, b"GET /"), (0, b"GET  /"):
    request = start + b" HTTP/1.1\r\nHost: other.test\r\n\r\n"
    s = socket.create_connection(("site.test", 80)); time.sleep(pause); s.send(request)
    try: print(s.recv(12).split()[1].decode())
    except ConnectionError: print("reset")
"""
    assert python(box, code).split() == ["403", "reset"]
    assert len(site.requests) == before


def test_each_request_on_a_connection_is_checked(api, site):
    box = api.create(network=only("site.test"))
    code = """
import http.client
c = http.client.HTTPConnection("site.test")
for host in "site.test", "site.test", "other.test":
    c.request("POST", "/", b"x" * 300000, {"Host": host}); r = c.getresponse(); r.read(); print(r.status)
"""
    assert python(box, code).split() == ["200", "200", "403"]
    assert site.requests[-1]["length"] == 300000


def test_ports_addresses_and_protocols_with_no_name(api, greeter):
    box = api.create(network=only("greeter.test:22"))
    assert greeting(box, "greeter.test", 22) == "hello"
    assert greeting(box, "greeter.test", 23) == ""
    wait_for_refusal(box, host="greeter.test", port=23)
    ok(box.put("/network", json=only(f"{greeter}/31:23-30")))
    assert (greeting(box, greeter, 23), greeting(box, greeter, 22)) == ("hello", "")


def test_a_silent_client_is_not_waited_for_if_no_name_could_help(api, greeter):
    box = api.create(network=only("greeter.test:22"))
    code = """
import select
hopeful, hopeless = (socket.create_connection((sys.argv[1], port)) for port in (22, 23))
print(hopeless in select.select([hopeful, hopeless], [], [], 30)[0])
"""
    assert python(box, code, greeter) == "True"  # it is reset first, although it came second
    wait_for_refusal(box, address=greeter, port=23, rule="default: deny")


def test_which_list_wins(api, site, other):
    box = api.create(network=only("*.test", deny=["other.test"]))
    assert (curl(box, "http://site.test/")[0], curl(box, "http://other.test/")[0]) == (200, 0)
    wait_for_refusal(box, rule="deny: other.test")
    ok(box.put("/network", json={"allow": ["other.test"], "deny": ["0.0.0.0/0"], "precedence": "allow"}))
    assert (curl(box, "http://site.test/")[0], curl(box, "https://other.test/")[0]) == (0, 200)


def test_a_policy_change_closes_only_denied_connections(box, greeter):
    kept, cut = OpenConnection(box, "greeter.test", 22), OpenConnection(box, "greeter.test", 23)
    ok(box.put("/network", json={"deny": ["greeter.test:23"]}))
    assert (kept.is_open(), cut.is_open()) == (True, False)
    wait_for_refusal(box, rule="deny: greeter.test:23")


def test_an_unverified_name_does_not_keep_a_connection_open(box, net):
    net.serve(address := net.add(), 443, GreetingHandler, tls=net.authority.server_context("site.test"))
    code = r"""
s = socket.create_connection((sys.argv[1], 443))
s = ssl.create_default_context().wrap_socket(s, server_hostname="site.test")
s.recv(6); open("connected", "w")
try: s.recv(1)
finally: open("cut", "w")
"""
    box.spawn(["python3", "-c", f"import socket, ssl, sys{code}", address])
    until(lambda: "connected" in box.out("ls"))
    ok(box.put("/network", json=only("site.test")))
    until(lambda: "cut" in box.out("ls"), 20)


def test_private_addresses_are_denied_under_any_name(new_tenant, server, net):
    inner = net.web("inner.test", network=PRIVATE)
    own = net.serve("0.0.0.0", 8080, EchoHandler, on=net.machine)
    net.records |= {"loop.test": {"A": ["127.0.0.1"]}, "mapped.test": {"AAAA": [f"::ffff:{inner.address}"]}}
    box = new_tenant().create(
        network={"default": "allow", "allow": ["inner.test", "loop.test", MACHINE, "*"]}
    )
    api_port = server.url.rpartition(":")[2]
    for host, rule in {
        "inner.test": "private",
        inner.address: "private",
        "mapped.test": "private",
        f"{MACHINE}:8080": "host",
        f"{PRIVATE}1:8080": "host",
        "loop.test:8080": "host",
        f"host.sandlot.internal:{api_port}": "host",
        "gateway.sandlot.internal:8080": "sandbox",
    }.items():
        for proxy in "", PROXY:
            status, body = curl(box, "-x", proxy, f"http://{host}/")
            assert status == 403 and f"({rule})" in body, (host, proxy, body)
    assert curl(box, "https://inner.test/")[0] == 0
    wait_for_refusal(box, address=inner.address, port=443, rule="private")
    assert inner.requests == own.requests == []


def test_the_operator_opens_by_a_setting_or_on_a_sandbox_of_its_own(api, new_tenant, net):
    opened, closed = net.web("opened.test", network=PRIVATE), net.web("closed.test", network=PRIVATE)
    net.serve("127.0.0.1", 8081, EchoHandler, on=net.machine)
    net.web("banned.test")
    box = new_tenant().create()
    assert echoed_request(box, "http://opened.test/")["address"] == opened.address
    assert curl(box, "https://opened.test/")[0] == 0  # another port
    assert curl(box, "-H", "Host: closed.test", "http://opened.test/")[0] == 403

    box = api.create(network={"allow": [closed.address, "host.sandlot.internal:8081", "banned.test", "*"]})
    assert echoed_request(box, "https://closed.test/")["address"] == closed.address
    assert echoed_request(box, "http://host.sandlot.internal:8081/")["address"] == "127.0.0.1"
    assert curl(box, "https://opened.test/")[0] == curl(box, "http://banned.test/")[0] == 0
    wait_for_refusal(box, rule="egress_deny: banned.test")


def test_sandboxes_cannot_reach_or_pose_as_each_other(api, site):
    listening, box = api.create(), api.create(network={"allow": ["198.18.0.0/16"]})
    listening.spawn("python3 -m http.server 8000")
    address = python(listening, "print(socket.create_connection(('site.test', 80)).getsockname()[0])")
    listening.out("curl -s --retry 30 --retry-connrefused --retry-delay 1 localhost:8000")
    assert curl(box, f"http://{address}:8000/")[0] == 403
    wait_for_refusal(box, address=address, rule="sandbox")
    code = """
s = socket.socket(); s.settimeout(5); s.setsockopt(socket.IPPROTO_IP, 15, 1)  # IP_FREEBIND
try: s.bind((sys.argv[1], 0)); s.connect((sys.argv[2], 80))
except OSError: print("refused")
"""
    assert python(box, code, address, site.address) == "refused"


def test_udp_is_refused_at_once(box, site):
    code = """
s = socket.socket(type=socket.SOCK_DGRAM); s.settimeout(30); s.connect((sys.argv[1], 443)); s.send(b"x")
try: s.recv(1)
except ConnectionRefusedError: print("refused")
"""
    assert python(box, code, site.address) == "refused"


def test_a_host_with_only_ipv6_is_reached_by_its_name(box, net):
    six = net.web("six.test", network=PUBLIC_V6)
    assert echoed_request(box, "https://six.test/")["address"] == six.address


def test_bytes_arrive_whole_after_a_half_close_and_are_counted(box, net):
    class Digest(socketserver.StreamRequestHandler):
        def handle(self):
            self.wfile.write(hashlib.sha256(self.rfile.read()).digest() * 500_000)

    net.serve(net.add("digest.test"), 9, Digest)
    code = """
import hashlib, os
data = os.urandom(20_000_000)
s = socket.create_connection(("digest.test", 9)); s.sendall(data); s.shutdown(socket.SHUT_WR)
print(s.makefile("rb").read() == hashlib.sha256(data).digest() * 500_000)
"""
    assert python(box, code) == "True"
    usage = ok(box.get("/metrics"))["current"]
    assert 20e6 < usage["sent_bytes"] < 30e6 and 16e6 < usage["received_bytes"] < 24e6


def test_refusals_cannot_flood_the_log(api):
    box = api.create(network=only())
    python(box, "for n in range(300):\n try: socket.gethostbyname(f'n{n}.test')\n except OSError: pass")
    wait_for_refusal(box, host="n19.test")
    assert 20 <= len(refusals(box)) < 30


def test_a_large_response_is_complete_and_the_connection_is_reusable(api, net):
    (net.directory / "large").write_bytes(data := os.urandom(9_000_001))
    net.web("large.test", partial(FileHandler, directory=net.directory))
    code = """
import hashlib, http.client
c = getattr(http.client, sys.argv[1])("large.test"); c.connect(); c.auto_open = False
for method in "GET", "HEAD", "GET":
    c.request(method, "/large"); print(hashlib.sha256(c.getresponse().read()).hexdigest())
"""
    expected = [hashlib.sha256(body).hexdigest() for body in (data, b"", data)]
    box = api.create(network=only("large.test"))
    assert python(box, code, "HTTPConnection").split() == expected
    ok(box.put("/network", json={"headers": {"large.test": {"X-Key": "k"}}}))
    assert python(box, code, "HTTPSConnection").split() == expected
