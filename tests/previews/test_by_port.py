"""Previews on ports of their own, as the proxy serves them. test_remote_browser.py has a real browser."""

import asyncio
import html
import itertools
import re
import socket

import httpx
import pytest
from hypothesis import given
from hypothesis import strategies as st

from sandlot.api.previews.port_cookies import CookieRedactingStream
from sandlot.model.ports import PreviewEndpoint
from sandlot.server import ingress, listeners
from sandlot.settings.load import load
from tests.previews.preview_requests import expect_preview_error, preview, serve, url
from tests.previews.test_tcp import forward, free_range, listening
from tests.support.client import ok
from tests.support.server import running_server

NAVIGATION = {"Upgrade-Insecure-Requests": "1", "Accept": "text/html"}


def remote(box, port=8000):
    return url(box, port).replace("127.0.0.1", "server.test")


def launch(web, address):
    """The addresses in the launch page. `web` then holds the access cookie."""
    page = web.get(address, headers=NAVIGATION)
    found = re.findall(r'data-([a-z-]+)="([^"]*)"', page.text)
    return {name: html.unescape(value) for name, value in found}


def origin(web, box, port=8000):
    return launch(web, remote(box, port))["by-port"].partition("/.sandlot/")[0]


def test_a_browser_is_sent_to_a_port_that_serves_the_preview_at_its_root(site, web):
    links = launch(web, remote(site) + "a/b?c=%22&d='")
    assert links["by-port"].endswith("#/a/b?c=%22&d='") and "slp_" not in links["by-port"]
    assert web.get(links["probe"]).headers["content-type"] == "image/svg+xml"
    answer = web.get(origin(web, site) + "/a/b?c=1")
    assert ok(answer)["target"] == "/a/b?c=1" and "cookie" not in ok(answer)["headers"]
    assert answer.headers["cache-control"] == "no-store" and "content-security-policy" not in answer.headers


def test_programs_and_browsers_that_cannot_reach_the_port_are_served_by_path(site, web):
    assert ok(web.get(remote(site) + "a", headers={"Accept": "text/html"}))["target"] == "/a"
    assert ok(web.post(remote(site) + "a", headers=NAVIGATION))["target"] == "/a"
    fallback = httpx.URL(remote(site)).join(launch(web, remote(site) + "a?b=1")["by-path"])
    answer = web.get(fallback, headers=NAVIGATION)
    assert ok(answer)["target"] == "/a?b=1"
    assert answer.headers["content-security-policy"].startswith("sandbox")


def test_a_port_serves_only_its_own_preview_and_only_to_its_own_pages(site, box, web):
    mine, theirs = origin(web, site), origin(web, serve(box))
    assert mine != theirs
    for headers in {"Origin": theirs}, {"Referer": f"{theirs}/"}:
        expect_preview_error(web.get(mine, headers=headers), 401, "preview_token_required")
    path = httpx.URL(url(box)).path
    assert ok(web.get(mine + path))["target"] == path
    expect_preview_error(web.get(f"{mine}/sw.js", headers={"Service-Worker": "script"}), 400, "unsupported")
    ok(box.post("/ports/revoke"))
    expect_preview_error(web.get(theirs), 401, "preview_token_required")

    ok(box.patch("/ports", json={"public": True}))
    ok(web.get(origin(web, box)))
    web.cookies.clear()
    expect_preview_error(web.get(theirs), 401, "preview_token_required")  # a port scan does not find it


def test_a_programs_cookies_reach_no_other_preview(site, box, web):
    mine, theirs = origin(web, site), origin(web, serve(box))
    answer = web.get(f"{mine}/headers", params={"Set-Cookie": "session=secret; Path=/"})
    assert answer.headers["set-cookie"].endswith("_session=secret; Path=/; HttpOnly")
    web.get(remote(site) + "headers", params={"Set-Cookie": "by_path=secret"})
    assert ok(web.get(mine))["headers"]["cookie"] == "session=secret"
    for address in theirs, theirs + httpx.URL(url(site)).path, remote(box):
        assert "cookie" not in ok(web.get(address))["headers"]
    web.cookies.set("session", "planted", domain="server.test")
    assert ok(web.get(mine))["headers"]["cookie"] == "session=secret"


def test_a_programs_resource_policy_does_not_cancel_the_proxys(site, web):
    name, by_host = "cross-origin-resource-policy", url(site, style="host")
    ok(web.get(by_host))
    for home in f"{origin(web, site)}/", by_host.partition("?")[0]:
        answer = web.get(f"{home}headers", params={name: "same-origin"})  # Helmet's default
        assert answer.headers.get_list(name) == ["same-origin"]  # a browser ignores two


def test_a_closed_port_gets_no_lease(site, web):
    expect_preview_error(web.get(remote(site, 9), headers=NAVIGATION), 502, "port_closed")


def test_a_forwarded_port_is_not_sent_the_cookies(site, web):
    origin(web, site)
    cookie = "; ".join(f"{name}={value}" for name, value in web.cookies.items())
    with forward(site, 8000) as tcp:
        tcp.send(f"GET /any-host HTTP/1.0\r\nCookie: {cookie}\r\n\r\n".encode())
        answer = b"".join(iter(tcp.recv, b""))
    assert "slp_" in cookie and re.search(rb'"cookie": "sandlot_[0-9a-f]{8}_x+"', answer)


@pytest.fixture(scope="module")
def small():
    """A server with one preview port and one port to publish."""
    first, second = free_range(2)
    with running_server(preview_ports=f"{first}-{second}", publish_range=f"{second}-{second}") as server:
        server.ports = first, second
        yield server


@pytest.mark.slow
def test_a_lease_survives_a_restart_and_its_port_is_reused_only_after_the_wait(small, web):
    first, second = (serve(small.client().create()) for _ in range(2))
    home = origin(web, first)
    assert httpx.URL(home).port == small.ports[0]
    assert launch(web, remote(second)) == {}  # no port is left
    ok(first.post("/purge"))
    assert launch(web, remote(second)) == {}
    assert not listening(small.ports[0])

    small.restart(preview_port_reuse_after=0)
    assert origin(web, second) == home
    entry = web.get(f"{home}/a?b", headers=NAVIGATION).headers["location"]
    assert entry.endswith("#/a?b") and 'data-marker="sandlot-' in web.get(entry).text
    small.restart()
    ok(web.get(home, headers={**NAVIGATION, "Referer": f"{home}/"}))

    published = ok(second.put("/ports/8000/published"))["host_port"]
    seen = ok(web.get(f"http://server.test:{published}/any-host"))["headers"]["cookie"]
    assert re.fullmatch(r"(sandlot_[0-9a-f]{8}_x+(; )?)+", seen)
    assert preview(second)["token"] not in seen


@given(st.lists(st.integers(0, 80)))
def test_cookies_are_redacted_wherever_the_reads_divide_them(cuts):
    sent = b"Cookie: a=1; sandlot_ab_key=token; b=2; sandlot_ab_key_c=3\r\n\r\nsandlot_body"
    edges = sorted({0, len(sent), *(min(cut, len(sent)) for cut in cuts)})
    pieces = [sent[start:end] for start, end in itertools.pairwise(edges)]

    class Source:
        async def read(self):
            return pieces.pop(0) if pieces else b""

    async def received():
        redacted, data = CookieRedactingStream(Source(), "sandlot_ab_"), b""
        while piece := await redacted.read():
            data += piece
        return data

    expected = b"Cookie: a=1; sandlot_ab_xxxxxxxxx; b=2; sandlot_ab_xxxxxxx\r\n\r\nsandlot_body"
    assert asyncio.run(received()) == expected


@pytest.mark.parametrize(
    ("settings", "behind_proxy", "expected"),
    [
        ({}, False, range(20000, 21000)),
        ({}, True, range(0)),
        ({"preview_ports": "4000-4009"}, True, range(4000, 4010)),
        ({"preview_ports": "off"}, False, range(0)),
        ({"preview_domain": "previews.test"}, False, range(0)),
    ],
)
def test_ports_are_leased_by_default_where_visitors_come_directly(settings, behind_proxy, expected):
    with socket.create_server(("127.0.0.1", 0)) as bound:
        listener = listeners.Listener(bound, None)
        site = (
            PreviewEndpoint("https", "outer.test", None)
            if behind_proxy
            else PreviewEndpoint("http", None, listener.port)
        )
        assert ingress._preview_ports(load(environ={}, **settings), site, listener) == expected
