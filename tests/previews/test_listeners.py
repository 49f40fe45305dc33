"""TLS, the previews' own port, and their settings."""

import json
import socket
import ssl

import httpx
import pytest
from websockets.sync.client import connect as websocket

from sandlot.model.errors import SetupError
from sandlot.server import ingress, listeners, tls
from sandlot.settings.load import load
from tests.previews.preview_requests import connect, exchange, preview_client, serve, url
from tests.support.client import ok


def test_the_api_and_previews_speak_tls(start_server, pem):
    server = start_server(tls_cert=pem / "cert", tls_key=pem / "key", preview_domain="*.Previews.test")
    trust = ssl.create_default_context(cafile=pem / "cert")
    box = serve(server.client(verify=trust).create())
    given = httpx.URL(url(box))
    assert (server.url[:6], given.scheme, given.host[-14:]) == ("https:", "https", ".previews.test")
    with preview_client(trust) as web:
        answer = web.get(given)
        assert ok(answer)["headers"]["x-forwarded-proto"] == "https"
        assert answer.headers["set-cookie"].startswith("__Host-") and "Secure" in answer.headers["set-cookie"]
        assert len(web.get(given.join("/pour?blocks=64")).content) == 4 << 20
        ok(web.get(url(box, style="path")))
        with pytest.raises(httpx.TransportError):
            web.get(given.copy_with(scheme="http"))
    with websocket(str(given.copy_with(scheme="wss")), sock=connect(given.port), ssl=trust) as chat:
        assert chat.recv() == "unasked"
    assert chat.close_code == 1000


@pytest.mark.parametrize(
    ("cert", "key", "said"),
    [
        ("none", "key", "cannot read tls_cert"),
        ("cert", "locked", "encrypted"),
        ("cert", "other", "its own key"),
        ("key", "key", "PEM"),
    ],
)
def test_a_bad_certificate_is_explained(pem, cert, key, said):
    with pytest.raises(SetupError, match=said):
        tls.create_ssl_context(load(environ={}, tls_cert=pem / cert, tls_key=pem / key))


@pytest.mark.parametrize(
    ("name", "value"),
    [
        ("tls_cert", "alone.pem"),
        ("preview_domain", "https://a.test"),
        ("preview_domain", "127.0.0.1"),
        ("preview_url", "a.test"),
        ("preview_url", "https://a.test/previews"),
        ("preview_ports", "many"),
        ("publish_range", "9-1"),
        ("publish_range", "1-70000"),
        ("publish_address", "everywhere"),
    ],
)
def test_a_bad_setting_is_named(name, value):
    with pytest.raises(SetupError, match=name):
        load(environ={f"SANDLOT_{name.upper()}": value})


def test_previews_find_a_free_port_unless_one_is_set(tmp_path):
    settings = load(environ={}, data_dir=tmp_path)
    with (
        listeners.bind_listener("127.0.0.1:0") as api,
        ingress.bind_preview_listener(settings, [api]) as first,
    ):
        with ingress.bind_preview_listener(settings, [api]) as second:
            assert len({api.port, first.port, second.port}) == 3
        fixed = settings.model_copy(update={"preview_listen": f"127.0.0.1:{first.port}"})
        with pytest.raises(SetupError, match="preview_listen"), ingress.bind_preview_listener(fixed, [api]):
            pass


def test_the_previews_port_is_remembered(tmp_path):
    with socket.create_server(("127.0.0.1", 0)) as probe:
        port = probe.getsockname()[1]
    (tmp_path / "server.json").write_text(json.dumps({"preview_port": port}))
    with (
        listeners.bind_listener("127.0.0.1:0") as api,
        ingress.bind_preview_listener(load(environ={}, data_dir=tmp_path), [api]) as it,
    ):
        assert it.port == port


def test_a_url_names_the_server_as_its_caller_did(idle_box):
    given = ok(idle_box.get("/ports/80", headers={"Host": "build.test:7070"}))["url"]
    assert httpx.URL(given).host == "build.test"


def test_behind_a_proxy_the_url_is_the_proxys(start_server):
    box = start_server(preview_url="https://outer.test/", preview_domain="previews.test").client().create()
    assert url(box, style="path").startswith("https://outer.test/8000-")
    assert url(box).partition(".")[2].startswith("previews.test/?")


@pytest.mark.parametrize(
    "framing", [b"Content-Length: 4\r\n\r\nbody", b"Transfer-Encoding: chunked\r\n\r\n4\r\nbody\r\n0\r\n\r\n"]
)
def test_the_api_keeps_the_body_of_a_request_that_offers_http2(server, box, framing):
    head = (
        f"{box.path}/files/content?path=h2c HTTP/1.1\r\nHost: a\r\nAuthorization: Bearer {box.client.key}\r\n"
    )
    offer = f"PUT {head}Connection: Upgrade, HTTP2-Settings\r\nUpgrade: h2c\r\nHTTP2-Settings: AAMAAABk\r\n"
    answers = exchange(server.url, offer.encode() + framing + f"GET {head}Connection: close\r\n\r\n".encode())
    assert answers.count(b"HTTP/1.1 2") == 2
    assert box.read("h2c") == b"body"
