"""A host whose only egress is a Squid proxy that requires a password and inspects TLS for some names."""

import base64
import hashlib
import json
import socket
import socketserver
import subprocess
import sys
from contextlib import ExitStack
from functools import partial
from pathlib import Path

import pytest

from tests.egress.probes import (
    GreetingHandler,
    OpenConnection,
    connects,
    curl,
    echoed_request,
    greeting,
    refusals,
    wait_for_refusal,
)
from tests.rootless.account import temporary_account
from tests.support import host
from tests.support.client import Box, expect_error, ok
from tests.support.fake_internet import PRIVATE, EchoHandler, FileHandler, fake_internet
from tests.support.packages import ensure_installed
from tests.support.registry import OCI, OciImage, busybox, entry, tar
from tests.support.server import Server, environment, running_server
from tests.support.squid import PASSWORD, PORT, USER, disconnect_internet, running_squid
from tests.support.waiting import until

pytestmark = [pytest.mark.slow, pytest.mark.root]

TOKEN = base64.b64encode(f"{USER}:{PASSWORD}".encode()).decode().rstrip("=")


def leaks(text):
    return "s3cret" in str(text) or TOKEN in str(text)


@pytest.fixture(scope="module")
def net():
    with fake_internet() as net:
        net.intranet = disconnect_internet(net)
        yield net


@pytest.fixture(scope="module")
def squid(net):
    with running_squid(net) as squid:
        yield squid


@pytest.fixture(scope="module")
def site(net):
    site = net.web("site.test")
    net.serve(site.address, 8080, EchoHandler)
    for port in 22, 2222:
        net.serve(site.address, port, GreetingHandler)
    return site


@pytest.fixture(scope="module")
def inspected(net):
    return net.web("www.inspected.test")


@pytest.fixture(scope="module")
def proxied_server(net, squid):
    wrapper = net.wrapper(
        HTTPS_PROXY=squid.inspecting_url, http_proxy=squid.inspecting_url, NO_PROXY="<local>, .exempt.test"
    )
    settings = {
        "upstream_proxy_ca": squid.ca_file,
        "egress_open": "opened.test",
        "egress_deny": "banned.test",
        "registries_insecure": "plain.test:5000",
    }
    with ExitStack() as stack:
        with net.machine.entered():
            server = stack.enter_context(running_server(wrapper, **settings))
        yield server
        assert not leaks(server.log())


@pytest.fixture
def server(net, proxied_server):
    with net.machine.entered():
        yield proxied_server


def carries_the_usual(box, site):
    for url in "http://site.test/a?b", "http://site.test:8080/a?b", "https://site.test/a?b":
        request = echoed_request(box, url)
        assert (request["path"], request["address"]) == ("/a?b", site.address)
        assert ["host", url.split("/")[2]] in request["headers"] and not leaks(request)


def carries_tunnels(box):
    """A proxy that inspects TLS carries nothing else, and accepts every CONNECT."""
    assert greeting(box, "site.test", 2222) == "hello"
    assert (connects(box, "site.test", 2222), connects(box, "site.test", 2223)) == (True, False)


def test_a_sandbox_needs_no_variables_and_sees_no_password(box, server, squid, site, inspected):
    carries_the_usual(box, site)
    assert "CN=Company" in box.exec(["curl", "-sv", f"https://{inspected.name}/"])["stderr"]
    assert echoed_request(box, f"https://{inspected.name}/")["tls"]
    assert echoed_request(box, f"http://{site.address}/")["address"] == site.address
    assert echoed_request(box, "-x", "gateway.sandlot.internal:3128", "https://site.test/")["tls"]
    for line in "GET http://site.test/", "GET http://site.test:8080/", "CONNECT site.test:443":
        squid.wait_for_request(line)
    assert refusals(box) == []
    assert "_proxy" not in box.out("env").lower()
    assert not leaks(box.exec("cat /proc/*/environ; grep -rs s3cret /etc", user="root"))
    gateway = (server.data_dir / "local/gateway.pid").read_text()
    assert not leaks(Path(f"/proc/{gateway}/environ").read_bytes())
    assert curl(box, "-XTRACE", "-HMax-Forwards: 0", "http://site.test/")[0] == 403  # Squid would echo it


def test_gvisor_goes_through_it_too(net, squid, site):
    ensure_installed(runsc="runsc")
    with (
        net.machine.entered(),
        running_server(net.wrapper(), upstream_proxy=squid.url, runtime="runsc") as server,
    ):
        carries_the_usual(box := server.client().create(), site)
        carries_tunnels(box)

        # A checkpoint cannot save a connection, not even one whose handshake the gateway still holds.
        silent = net.add(network=PRIVATE)
        with net.outside.entered():
            listener = socket.create_server((silent, PORT))
        with listener:
            server.restart(upstream_proxy=f"{silent}:{PORT}")
            box.spawn("exec 3<>/dev/tcp/site.test/2222 || touch refused")
            listener.settimeout(60)
            with listener.accept()[0]:
                box.do("fork", memory=True)
        until(lambda: "refused" in box.out("ls"))


@pytest.mark.timeout(1200)  # the account may need a `base` of its own
def test_an_ordinary_account_goes_through_it_too(net, squid, site):
    with temporary_account() as account:
        account.fill_cache()
        (ca := account.home / "ca.pem").write_bytes(net.ca_file.read_bytes())
        ca.chmod(0o644)
        (net.directory / "resolv.conf").chmod(0o644)
        wrapper = [*net.wrapper(HOME=account.home), *account.wrapper]
        settings = {"cache_dir": account.cache, "upstream_proxy": squid.url, "upstream_proxy_ca": ca}
        with net.machine.entered():
            server = Server(account.home, settings, wrapper)
            try:
                carries_the_usual(box := server.start().client().create(), site)
                carries_tunnels(box)
            finally:
                server.close()
        assert host.leaked_resources(server.data_dir) == {}


@pytest.mark.timeout(900)  # the release may need a `base` of its own
def test_a_sandbox_of_the_former_release_goes_through_it_after_an_upgrade(net, squid, site, tmp_path):
    sources = subprocess.check_output(["git", "archive", "74e7dd5", "src"], cwd=Path(__file__).parents[2])
    subprocess.run(["tar", "-x"], input=sources, cwd=tmp_path, check=True)
    released = ["env", f"PYTHONPATH={tmp_path}/src"]
    subprocess.run([*released, sys.executable, "-m", "sandlot.backends.local.cache"], check=True)
    with net.machine.entered(), host.scratch_dir() as directory:
        old = Server(directory, {}, [*net.wrapper(), *released])
        new = Server(directory, {"upstream_proxy": squid.url}, net.wrapper())
        try:
            box = old.start().client().create()
            assert curl(box, "http://site.test/")[0] == 0
            old.end()
            carries_the_usual(box := Box(new.start().client(), box.created), site)
            carries_tunnels(box)
        finally:
            new.close()
            old.close()


def test_the_policy_and_secret_headers_still_apply(api, net, squid, site, inspected):
    other = net.web("other.test")
    headers = {name: {"X-Key": "k"} for name in ("site.test", inspected.name)}
    box = api.create(network={"default": "deny", "allow": [*headers, "banned.test"], "headers": headers})
    for url in "http://site.test/", "https://site.test/", f"https://{inspected.name}/":
        assert (request := echoed_request(box, url))["tls"] and ["x-key", "k"] in request["headers"]
    assert curl(box, "https://other.test/")[0] == curl(box, "https://banned.test/")[0] == 0
    assert curl(box, "-HHost: other.test", "http://site.test/")[0] == 403
    ok(box.put("/network", json={"headers": {"gone.inspected.test": {"X-Key": "k"}}}))
    status, body = curl(box, "https://gone.inspected.test/")  # Squid's page would repeat the header
    assert (status, "the upstream proxy could not reach" in body) == (502, True)
    assert not leaks(curl(box, "https://blocked.test/"))

    # A name in a request does not choose the destination where only an address is allowed.
    ok(box.put("/network", json={"default": "deny", "allow": [site.address]}))
    assert echoed_request(box, "-HHost: other.test", f"http://{site.address}/")["address"] == site.address
    claim = "--resolve", f"other.test:443:{site.address}"
    assert echoed_request(box, "-k", *claim, "https://other.test/")["address"] == site.address
    assert other.requests == [] and not any("other.test" in line for line in squid.log())


def test_private_addresses_stay_closed(new_tenant, net, squid, site):
    known, unknown = (net.web(name, network=PRIVATE) for name in ("wiki.test", "db.internal"))
    opened = net.web("opened.test", network=PRIVATE)
    net.records["intranet"] = net.records["db.internal"]
    net.intranet |= {name: net.records[name] for name in ("wiki.test", "opened.test")}
    net.intranet["mixed.test"] = {"A": [site.address, known.address]}
    net.records["mixed.test"] = net.records["wiki.test"]
    tenant = new_tenant()
    box = tenant.create()
    for name in "wiki.test", known.address, f"{squid.address}:{PORT}", "db.internal", "intranet":
        for proxy in "", "gateway.sandlot.internal:3128":
            assert curl(box, "-x", proxy, f"http://{name}/")[0] in (0, 403, 502), name
    assert echoed_request(box, "http://mixed.test/")["address"] == site.address
    for name in "wiki.test", known.address, "mixed.test":
        expect_error(tenant.post("/v1/webhooks", json={"url": f"http://{name}/"}), 400, "destination_refused")
        expect_error(tenant.post("/v1/images", json={"image": f"{name}/a:1"}), 403, "private_address")
    assert tenant.post("/v1/images", json={"image": "db.internal/a:1"}).is_error
    assert known.requests == unknown.requests == []

    assert (
        echoed_request(box, "http://opened.test/")["address"] == opened.address
    )  # and not through the proxy
    assert not any(name in line for line in squid.log() for name in ("opened.", "internal", "wiki."))


def test_a_name_that_the_host_resolves_is_still_given_to_the_proxy(box, net, squid):
    for name in "known.test", "www.exempt.test":
        net.web(name)
        net.intranet[name] = net.records[name]
    for scheme, line in ("http", "GET http://known.test/"), ("https", "CONNECT known.test:443"):
        echoed_request(box, f"{scheme}://known.test/")
        squid.wait_for_request(line)
        assert curl(box, f"{scheme}://www.exempt.test/")[0] == 0  # the machine has no route to it
    assert box.exec("getent hosts unknown.exempt.test")["exit_code"] == 2
    assert not any("exempt" in line for line in squid.log())


def explains_refusals(box):
    status, body = curl(box, "http://blocked.test/")
    assert (status, "the upstream proxy refuses the destination (403)" in body) == (403, True)
    assert "access denied" in box.exec("curl -sS https://blocked.test/")["stderr"]
    assert greeting(box, "site.test", 22) == ""
    for name, port in ("blocked.test", 80), ("blocked.test", 443), ("site.test", 22):
        wait_for_refusal(box, host=name, port=port, rule="upstream_proxy: refuses the destination (403)")
    status, body = curl(box, "http://nowhere.test/")
    assert (status, "could not reach the destination" in body) == (502, True)


def test_webhooks_go_through_it(new_tenant, net, site, inspected):
    tenant = new_tenant()
    urls = "http://site.test/in", "https://site.test/in", f"https://{inspected.name}/in"
    failing = "http://blocked.test/", "https://blocked.test/"
    hooks = {
        url: ok(
            tenant.post("/v1/webhooks", json={"url": url, "types": ["sandbox.deleted"], "max_attempts": 1})
        )
        for url in (*urls, *failing)
    }
    tenant.create().delete()
    for url, hook in hooks.items():
        (delivery,) = until(lambda: ok(tenant.get(f"/v1/webhooks/{hook['id']}/deliveries")))  # noqa: B023
        expected = None if url in urls else "the upstream proxy refuses the destination (403)"
        assert (delivery["http_status"], delivery["error"]) == (None if expected else 200, expected)
    assert not leaks(site.requests + inspected.requests)


class Registry(FileHandler):
    def guess_type(self, path):
        return f"{OCI}.manifest.v1+json" if "manifests" in path else "application/octet-stream"


def registry(net, oci_image):
    """A handler that serves the oci_image as `tool:1`."""
    directory = net.directory / hashlib.sha256(oci_image.manifest).hexdigest()
    files = {"manifests/1": oci_image.manifest} | {
        f"blobs/{id}": data for id, data in oci_image.blobs.items()
    }
    for name, data in files.items():
        (path := directory / "v2/tool" / name).parent.mkdir(parents=True, exist_ok=True)
        path.write_bytes(data)
    return partial(Registry, directory=directory)


def test_pulls_go_through_it(new_tenant, net, squid):
    ensure_installed(busybox="busybox-static")
    handler = registry(net, OciImage(busybox(), tar(entry("answer", b"42"))))
    net.web("registry.test", handler), net.web("registry.inspected.test", handler)
    net.serve(net.add("plain.test"), 5000, handler)
    tenant = new_tenant()
    for name in "registry.test", "registry.inspected.test", "plain.test:5000":
        assert tenant.create(image=f"{name}/tool:1").read("/answer") == b"42"
    squid.wait_for_request("GET http://plain.test:5000/v2/tool/manifests/1 200")
    answer = tenant.post("/v1/images", json={"image": "blocked.test/tool:1"})
    assert answer.is_error and not leaks(answer.text)


def test_the_build_of_base_downloads_through_it(net, squid, tmp_path):
    """With a repository of one package, and a registry whose image is pulled and then found unfit."""
    (package := net.directory / "apt/tiny/DEBIAN").mkdir(parents=True)
    package.chmod(0o755)
    control = "Package: tiny\nVersion: 1\nArchitecture: all\nMaintainer: test\nDescription: tiny\n"
    (package / "control").write_text(control)
    (package.parent / "answer").write_text("42")
    subprocess.run(["dpkg-deb", "--build", package.parent], check=True, capture_output=True)
    data = (net.directory / "apt/tiny.deb").read_bytes()
    facts = f"Filename: ./tiny.deb\nSize: {len(data)}\nSHA256: {hashlib.sha256(data).hexdigest()}\n"
    (net.directory / "apt/Packages").write_text(control + facts)
    net.web("apt.inspected.test", partial(FileHandler, directory=net.directory / "apt"))
    net.web("base.inspected.test", registry(net, OciImage(tar(entry("answer")))))
    code = """if True:
        import pathlib, sys
        from sandlot.backends.local import host
        from sandlot.backends.local.images import base_image, build_proxy
        from sandlot.settings.load import load
        root, source = pathlib.Path(sys.argv[1]), "deb [trusted=yes] https://apt.inspected.test/ ./"
        with build_proxy.using(load()):
            with build_proxy.mmdebstrap_options(root) as more:
                options = "--variant=extract", "--include=tiny", *more
                host.run("mmdebstrap", *options, "any", root, source, env=build_proxy.variables())
            base_image.build(root.with_name("pulled"), "base.inspected.test/tool:1")
    """
    env = environment(upstream_proxy=squid.inspecting_url, upstream_proxy_ca=squid.ca_file)
    argv = [*net.wrapper(), sys.executable, "-c", code, tmp_path / "root"]
    assert "has no apt-get" in subprocess.run(argv, env=env, capture_output=True, text=True).stderr
    assert (tmp_path / "root/answer").read_text() == "42"
    stored = [path.read_bytes() for path in (tmp_path / "root").rglob("*") if path.is_file()]
    assert not leaks(stored) and "CaInfo" not in str(stored)


class EchoingProxy(socketserver.StreamRequestHandler):
    """A proxy whose error page repeats the request, a few bytes at a time."""

    def handle(self):
        head = b"".join(iter(self.rfile.readline, b"\r\n"))
        self.wfile.write(b"HTTP/1.1 503 No\r\nTransfer-Encoding: chunked\r\n\r\n")
        for part in (head[at : at + 7] for at in range(0, len(head) + 7, 7)):
            self.wfile.write(b"%x\r\n%s\r\n" % (len(part), part))


def test_failures_are_explained_and_a_changed_setting_reaches_the_running_gateway(net, squid, site):
    net.serve(repeater := net.add(network=PRIVATE), PORT, EchoingProxy)
    with net.machine.entered(), running_server(net.wrapper(), upstream_proxy=squid.url) as server:
        box = server.client().create()
        carries_the_usual(box, site)
        carries_tunnels(box)
        explains_refusals(box)
        held, gateway = (
            OpenConnection(box, "site.test", 2222),
            (server.data_dir / "local/gateway.pid").read_text(),
        )
        for url, reason in {
            squid.url.replace("s3cret", "wrong"): "wants a valid user and password (407)",
            squid.url.replace(str(PORT), "1"): "is unreachable, or does not answer in HTTP",
        }.items():
            server.restart(upstream_proxy=url)
            status, body = curl(box, "http://site.test/")
            assert (status, reason in body, curl(box, "https://site.test/")[0]) == (502, True, 0)
            wait_for_refusal(box, port=443, rule=f"upstream_proxy: {reason}")

        server.restart(upstream_proxy=squid.url.replace(squid.address, repeater))
        status, body = curl(box, "http://site.test/")
        assert (status, "Proxy-Authorization: Basic ****" in body, leaks(body)) == (503, True, False)
        server.restart(upstream_proxy="none")
        assert box.exec("getent hosts site.test")["exit_code"] == 2
        assert held.is_open() and (server.data_dir / "local/gateway.pid").read_text() == gateway
        assert not leaks([server.log(), server.client().events()])


def test_the_servers_own_calls_and_doctors_check(net, squid):
    (net.directory / "keys").write_text('{"keys": [{"kid": "one"}]}')
    net.web("id.inspected.test", partial(FileHandler, directory=net.directory))
    code = """if True:
        import asyncio, json
        from sandlot.backends.local.diagnostics import proxy_check
        from sandlot.outbound.jwks import fetch_keys
        from sandlot.settings.load import load
        ok, detail, _ = proxy_check.check(settings := load())
        keys = ok and asyncio.run(fetch_keys("https://id.inspected.test/keys", settings.proxy))
        print(json.dumps([detail, keys]))
    """

    def run(url):
        env = environment(upstream_proxy=url, upstream_proxy_ca=squid.ca_file)
        return json.loads(subprocess.check_output([*net.wrapper(), sys.executable, "-c", code], env=env))

    where = f"{squid.address}:{PORT}"
    assert run(squid.url) == [f"{where}, from upstream_proxy", [{"kid": "one"}]]
    assert run(where) == [f"{where} wants a valid user and password (407)", False]
