"""Reaching a sandbox's ports, with none of its pages on the API's origin."""

import json

import pytest

from tests.seacloud.client import ROOT, SDK, expect_seacloud_error, runtime
from tests.support.client import ok
from tests.support.vendors import run_python
from tests.support.waiting import until

ECHO = """
import http.server, json
class Echo(http.server.BaseHTTPRequestHandler):
    def do_GET(self):
        body = self.rfile.read(int(self.headers["content-length"] or 0)).decode()
        self.send_response(201)
        self.send_header("Content-Type", "text/html")
        self.send_header("Set-Cookie", "planted=1")
        self.end_headers()
        self.wfile.write(json.dumps([self.command, self.path, body, self.headers["x-note"]]).encode())
        if self.path == "/headers":
            self.wfile.write(str(self.headers).encode())
    do_PUT = do_GET
    def do_DELETE(self):
        self.send_response(204)
        self.send_header("Location", "/next")
        self.end_headers()
http.server.HTTPServer(("", 3000), Echo).serve_forever()
"""


def serving(sdk, **options):
    sandbox = sdk.Sandbox.create("base", **options)
    sandbox.files.write("echo.py", ECHO)
    sandbox.commands.run("python3 echo.py", background=True).stream.close()
    until(lambda: sandbox._runtime().ports())
    return sandbox


def test_a_preview_request_is_redirected(sdk, server):
    sandbox, anyone = serving(sdk), server.client(None)
    for url in sandbox.get_host(3000), f"{server.url}{ROOT}/3000-{sandbox.sandbox_id}/":
        answer = anyone.put(f"{url}a%2Fb?c=%20", content="sent", follow_redirects=True)
        assert answer.json() == ["PUT", "/a%2Fb?c=%20", "sent", None]
        assert [(it.status_code, it.content) for it in answer.history] == [(307, b"")]
        assert answer.url.port != anyone.base_url.port
    assert runtime(server, sandbox.raw).get("/proxy/3000/").status_code == 307
    assert anyone.get(sandbox.get_host(3001), follow_redirects=True).status_code == 502
    expect_seacloud_error(anyone.get(sandbox.get_host(70000)), 400)


def test_the_sdk_reaches_a_private_port_with_any_method(sdk, server, tenant):
    sandbox = serving(sdk, network={"allowPublicTraffic": False})
    expect_seacloud_error(server.client(None).get(sandbox.get_host(3000)), 401)
    for method, body in ("GET", None), ("PUT", b"x" * 300_000):
        asked = sdk.cmd.ProxyRequest(
            port=3000, method=method, path="a?b=1", headers={"X-Note": "n"}, body=body
        )
        with sandbox.proxy(asked) as answer:
            assert (answer.status, json.load(answer)) == (
                201,
                [method, "/a?b=1", (body or b"").decode(), "n"],
            )
    assert (answer.headers["content-disposition"], answer.headers["content-security-policy"]) == (
        "attachment",
        "sandbox",
    )
    assert "set-cookie" not in answer.headers
    holder = runtime(server, sandbox.raw)
    empty = holder.delete("/proxy/3000/")
    assert (empty.status_code, ok(server.client(None).get(empty.headers["location"]))[1]) == (204, "/next")
    expect_seacloud_error(holder.put("/proxy/3001/"), 502)

    # The program sees no secret of the server's, but does see its own under the same name.
    for method in "GET", "PUT":
        key = {"Authorization": f"Bearer {tenant.key}"}
        with sandbox.proxy(
            sdk.cmd.ProxyRequest(port=3000, method=method, path="headers", headers=key)
        ) as answer:
            seen = answer.read().decode()
        assert ("Host: " in seen, tenant.key in seen, sandbox.raw["envdAccessToken"] in seen) == (
            True,
            False,
            False,
        )
    preview = holder.get("/proxy/3000/headers").headers["location"]
    assert "its-own" in server.client(None).get(preview, headers={"X-Access-Token": "its-own"}).text


@pytest.mark.slow
def test_on_a_port_of_its_own_and_with_a_preview_domain(start_server):
    server = start_server(listen="127.0.0.1:0 127.0.0.1:0=seacloud", preview_domain="previews.test")
    tenant, url = server.client(server.client().new_key()), server.urls["seacloud"]
    code = (
        "from sandbox import Sandbox; print(Sandbox.create('base').commands.run('echo 42')['stdout'], end='')"
    )
    assert run_python(SDK, "-c", code, SEACLOUD_BASE_URL=url, SEACLOUD_API_KEY=tenant.key) == "42\n"
    id = ok(tenant.get(f"{url}/sandboxes"))[0]["sandboxID"]
    assert ok(tenant.get(f"{url}/sandboxes/{id}"))["envdUrl"] == f"{url}/9000-{id}"
    sent = server.client(None).get(f"{url}/9000-{id}/proxy/3000/a?b=1").next_request.url
    assert (sent.host, sent.raw_path) == (f"3000-{id.removeprefix('sandbox_')}.previews.test", b"/a?b=1")
    expect_seacloud_error(tenant.get(f"{url}/v1/sandboxes"), 404)
