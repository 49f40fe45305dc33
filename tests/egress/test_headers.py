"""Secrets that the gateway adds to requests."""

import os
import socketserver

import pytest

from sandlot.gateway.certificate_authority import CertificateAuthority
from tests.egress.probes import curl, echoed_request, python, wait_for_refusal
from tests.support.client import expect_error, ok

SECRET = "Bearer s3cret-0123456789"


def secret_for(*hosts):
    return {"headers": {host: {"Authorization": SECRET} for host in hosts}}


def authorizations(request):
    return [value for name, value in request["headers"] if name == "authorization"]


@pytest.fixture
def box(api, site):
    return api.create(network=secret_for("site.test"))


def test_the_named_host_alone_gets_it_and_only_over_tls(box, other):
    for arguments in (
        ["https://site.test/"],
        ["-H", "authorization: mine", "https://SITE.test/"],
        ["http://site.test/"],
        ["-x", "gateway.sandlot.internal:3128", "https://site.test/"],
        ["--resolve", f"site.test:443:{other.address}", "https://site.test/"],
    ):
        request = echoed_request(box, *arguments)
        assert (authorizations(request), request["tls"]) == ([SECRET], True)
        assert request["address"] != other.address
    assert authorizations(echoed_request(box, "https://other.test/")) == []


def test_python_trusts_it_and_other_tls_is_untouched(box, net, other):
    code = """
import time
for host in sys.argv[1:]:
    s = socket.create_connection((host, 443)); time.sleep(0.2)
    context = ssl.create_default_context(); context.verify_flags |= ssl.VERIFY_X509_STRICT
    print(context.wrap_socket(s, server_hostname=host).getpeercert()["issuer"][0][0][1])
from pip._vendor import requests
print(requests.get("https://site.test/").status_code)
"""
    ours, theirs, status = python(box, code, "site.test", "other.test").splitlines()
    assert (ours != net.authority.name, theirs, status) == (True, net.authority.name, "200")


def test_another_host_on_the_same_connection_gets_nothing(box, site, other):
    code = """
import http.client
for second in ("/", "other.test"), ("http://other.test/", "site.test"), ("https://other.test/", "site.test"):
    c = http.client.HTTPSConnection("site.test")
    for path, host in ("/", "site.test"), second:
        c.request("GET", path, headers={"Host": host}); r = c.getresponse(); r.read(); print(r.status)
"""
    before = len(site.requests)
    assert python(box, code).split() == ["200", "421", "200", "421", "200", "400"]
    assert len(site.requests) == before + 3
    assert authorizations(echoed_request(box, "-H", "Host: site.test", "https://other.test/")) == []
    wait_for_refusal(box, host="other.test", rule="headers: site.test")


def test_requests_that_could_smuggle_or_reflect_are_refused(box, site):
    before = len(site.requests)
    assert curl(box, "-X", "TRACE", "https://site.test/")[0] == 403
    lengths = "-H", "Transfer-Encoding: chunked", "-H", "Content-Length: 3", "-d", "abc"
    assert curl(box, *lengths, "https://site.test/")[0] == 400
    assert len(site.requests) == before
    assert "upgrade" not in dict(echoed_request(box, "--http2", "http://site.test/")["headers"])


def test_a_host_that_fails_verification_gets_nothing(api, net):
    untrusted = net.web(
        "untrusted.test", tls=CertificateAuthority(os.urandom(32)).server_context("untrusted.test")
    )
    misnamed = net.web("misnamed.test", tls=net.authority.server_context("site.test"))
    box = api.create(network=secret_for(untrusted.name, misnamed.name))
    for each in untrusted, misnamed:
        status, body = curl(box, f"https://{each.name}/")
        assert (status, "certificate verify failed" in body, each.requests) == (502, True, [])


def test_uploads_streams_and_websockets_pass(api, net):
    class Upgrading(socketserver.StreamRequestHandler):
        def handle(self):
            head = b"".join(iter(self.rfile.readline, b"\r\n"))
            if b"websocket" in head:
                self.wfile.write(b"HTTP/1.1 101 OK\r\nUpgrade: websocket\r\nConnection: upgrade\r\n\r\n")
            else:
                self.wfile.write(b"HTTP/1.1 200 OK\r\n\r\n")
            self.wfile.write(b"%d\n" % (SECRET.encode() in head))
            self.wfile.write(self.rfile.readline())

    net.web("live.test", Upgrading), net.web("upload.test")
    box = api.create(network=secret_for("live.test", "upload.test"))
    code = r"""
for extra in b"Upgrade: websocket\r\nConnection: upgrade\r\n", b"":
    s = socket.create_connection(("live.test", 443))
    s = ssl.create_default_context().wrap_socket(s, server_hostname="live.test")
    s.send(b"GET / HTTP/1.%d\r\nHost: live.test\r\n%s\r\n" % (bool(extra), extra))
    f = s.makefile("rb"); list(iter(f.readline, b"\r\n")); print(f.readline().decode())
    if extra: s.send(b"frame\n"); print(f.readline().decode())
"""
    assert python(box, code).split() == ["1", "frame", "1"]
    box.out("head -c 5000000 /dev/urandom > big")
    assert echoed_request(box, "--data-binary", "@big", "https://upload.test/")["length"] == 5000000


def test_the_secret_is_encrypted_never_shown_and_kept_by_a_null(box, api, server):
    shown = ok(box.get("/network"))
    assert shown["headers"] == {"site.test": {"Authorization": None}}
    ok(box.put("/network", json=shown | {"deny": ["other.test"]}))
    box.do("stop"), box.do("start")
    assert authorizations(echoed_request(box, "https://site.test/")) == [SECRET]
    stored = b"".join(path.read_bytes() for path in server.data_dir.glob("*") if path.is_file())
    assert b"Authorization" in stored
    assert "s3cret" not in f"{stored}{box.created}{box.info()}{api.events()}{server.log()}{box.out('env')}"

    ok(box.put("/network", json={}))
    assert authorizations(echoed_request(box, "https://site.test/")) == []
    assert "no value to keep" in expect_error(box.put("/network", json=shown), 400)["message"]
