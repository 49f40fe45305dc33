"""Default preview URLs in Chromium, under a host name that is not localhost, with real Vite and Next.js.

The server and the browser run in a network namespace that has only loopback.
"""

import json
import os
import subprocess

import httpx
import pytest

from tests.previews import chromium
from tests.previews.preview_requests import preview_client, serve, url
from tests.previews.test_browser import FRAMES, OPENS, READS, page
from tests.support.client import Box, ok
from tests.support.fake_internet import Namespace
from tests.support.host import CACHE
from tests.support.network import run_online
from tests.support.packages import ensure_installed
from tests.support.server import running_server
from tests.support.waiting import until

pytestmark = [pytest.mark.slow, pytest.mark.timeout(900)]

PACKAGES = {"vite": "8.4.4", "next": "16.5.2", "react": "19.3.1", "react-dom": "19.3.1"}

VITE_MODULE = "document.querySelector('p').textContent = '%s'; import.meta.hot.accept()"
NEXT_PAGE = """'use client'
import Link from 'next/link'
import { useEffect, useState } from 'react'
import { greet } from './actions'
export default function Page() {
  const [greeting, setGreeting] = useState('')
  useEffect(() => { greet().then(setGreeting) }, [])
  return <><p>%s</p><b>{greeting}</b><Link href="/about">about</Link></>
}"""
FILES = {
    "vite/index.html": '<body><p></p><script type="module" src="/main.js"></script>',
    "vite/public/data.json": '{"answer": 42}',
    "next/package.json": "{}",
    "next/app/layout.js": "export default ({ children }) => <html><body>{children}</body></html>",
    "next/app/about/page.js": "export default function About() { return <p>about</p> }",
    "next/app/actions.js": "'use server'\nexport async function greet() { return 'from the server' }",
    "next/public/data.json": '{"answer": 43}',
}
TEXT = "document.querySelector('p').textContent"
ANSWER = "fetch('/data.json').then(it => it.json()).then(it => it.answer)"


@pytest.fixture(scope="module")
def packages(tmp_path_factory):
    ensure_installed(npm="npm", chromium="chromium", openssl="openssl")
    kept = CACHE / "test-dev-servers" / f"{'-'.join(PACKAGES.values())}.tar"
    if not kept.exists():
        directory = tmp_path_factory.mktemp("packages")
        (directory / "package.json").write_text(json.dumps({"dependencies": PACKAGES}))
        run_online(["npm", "install", "--no-audit", "--no-fund", "--prefer-offline"], cwd=directory)
        kept.parent.mkdir(parents=True, exist_ok=True)
        partial = kept.with_suffix(f".{os.getpid()}")
        subprocess.run(["tar", "--exclude=*.map", "-cf", partial, "."], cwd=directory, check=True)
        partial.rename(kept)
    return kept


@pytest.fixture(scope="module")
def host(packages):
    namespace = Namespace()
    with namespace.entered(), running_server(namespace.wrapper) as server:
        yield server


@pytest.fixture(scope="module")
def dev_box(host, packages):
    """Both dev servers, with no configuration."""
    box = host.client().create(network={"default": "deny"}, env={"NEXT_TELEMETRY_DISABLED": "1"})
    with packages.open("rb") as archive:
        box.write("all.tar", archive)
    box.out("tar -xf all.tar && rm all.tar && mkdir -p vite/public next/public next/app/about")
    for path, text in {**FILES, "next/app/page.js": NEXT_PAGE % "first"}.items():
        box.write(path, text)
    box.spawn(["sh", "-c", "cd vite && exec ../node_modules/.bin/vite >/tmp/vite.log 2>&1"])
    box.spawn(["sh", "-c", "cd next && exec ../node_modules/.bin/next dev >/tmp/next.log 2>&1"])
    return box


@pytest.fixture(scope="module", params=["http", "https"])
def api(request, host, dev_box, pem):
    if request.param == "https":
        host.restart(tls_cert=pem / "cert", tls_key=pem / "key")
    return remote_client(host)


@pytest.fixture
def tab(host, tmp_path):
    with chromium.running(tmp_path / "profile") as tab:
        yield tab


def remote_client(server):
    client = server.client(verify=False)
    client.headers["Host"] = "server.test"
    return client


def shows(tab, text):
    until(lambda: tab.run(TEXT) == text)


def edit(box, path, source, tab):
    def updated():
        box.write(path, source % "second")  # again and again, since the page's socket may not be open yet
        return tab.run(TEXT) == "second"

    until(updated)


def visit(tab, address):
    """Open a preview, and return the origin that it ends up in."""
    tab.open(address)
    until(lambda: tab.run("location.pathname") == "/page")
    return tab.run("origin")


def test_vite_and_next_work_side_by_side(api, dev_box, tab):
    box = Box(api, {"id": dev_box.id})
    vite_url, next_url = url(box, 5173), url(box, 3000)
    assert httpx.URL(vite_url).host == "server.test"
    box.write("vite/main.js", VITE_MODULE % "first")
    box.write("next/app/page.js", NEXT_PAGE % "first")
    with preview_client() as program:
        program.timeout = 300  # Next.js compiles a page at its first request
        for address in vite_url + "data.json", next_url + "about", next_url:
            until(lambda: program.get(address).status_code != 502)  # noqa: B023
            assert program.get(address).is_success, box.out("cat /tmp/*.log")

    with tab.another() as other:
        tab.open(vite_url + "deep/link?a=1#part")
        other.open(next_url)
        shows(tab, "first")
        shows(other, "first")
        until(lambda: other.run("document.querySelector('b').textContent") == "from the server")
        assert tab.run("location.href.replace(origin, '')") == "/deep/link?a=1#part"
        assert (tab.run(ANSWER), other.run(ANSWER)) == (42, 43)
        for each, name in (tab, "vite"), (other, "next"):
            assert "slp_" not in each.run("location.href + document.cookie + document.referrer")
            assert each.run("localStorage.getItem('name') ?? 'empty'") == "empty"
            each.run(f"localStorage.name = '{name}'; window.kept = true")

        for each, path, source in (tab, "vite/main.js", VITE_MODULE), (other, "next/app/page.js", NEXT_PAGE):
            edit(box, path, source, each)
            assert each.run("window.kept"), "the page was loaded again, and not updated in place"

        other.run("document.querySelector('a').click()")
        shows(other, "about")
        assert other.run("window.kept && location.pathname") == "/about"
        tab.run("history.pushState(null, '', '/another/route')")
        for each, name, text in (tab, "vite", "second"), (other, "next", "about"):
            each.run("location.reload()")
            until(lambda: each.run("!window.kept"))  # noqa: B023
            shows(each, text)
            assert each.run("localStorage.name") == name


def test_a_page_cannot_read_another_preview_or_the_dashboard(api, tab):
    mine, theirs = serve(api.create()), serve(api.create())
    dashboard = str(api.base_url.copy_with(host="server.test", path="/ui/"))
    tab.open(dashboard)
    tab.run("localStorage['sandlot.token'] = 'secret'")
    home = visit(tab, page(url(mine), "hello"))
    tab.run("localStorage.name = 'secret'; fetch('/headers?Set-Cookie=session%3Dsecret')")
    assert tab.run("fetch('/').then(it => it.json())")["headers"]["cookie"] == "session=secret"
    socket = OPENS % f"{home.replace('http', 'ws', 1)}/"
    assert tab.run(socket) == "open"

    other = visit(tab, page(url(theirs), "hello"))
    assert tab.run("document.cookie + localStorage.length") == "0"
    assert "cookie" not in tab.run("fetch('/').then(it => it.json())")["headers"]
    allowing = f"Access-Control-Allow-Origin={other}&Access-Control-Allow-Credentials=true"
    ask = f"fetch('{home}/headers?{allowing}', {{credentials: 'include', referrer: ''}})"
    assert tab.run(f"{ask}.then(() => 'read', () => 'refused')") == "refused"
    assert tab.run(READS % home) is False
    assert tab.run(socket) == "error"
    assert (tab.run(FRAMES % home), tab.run(FRAMES % dashboard)) == ("closed", "closed")


def test_a_preview_works_in_a_frame(api, tab):
    outer, inner = serve(api.create()), serve(api.create())
    script = (
        "<script>fetch('/').then(it => parent.postMessage(it.status + localStorage.length, '*'))</script>"
    )
    framing = (
        f"<script>onmessage = e => window.said = e.data</script><iframe src='{page(url(inner), script)}'>"
    )
    # A frame in another site gets cookies only over TLS.
    site = "other.test" if api.base_url.scheme == "https" else "server.test"
    tab.open(page(url(outer).replace("server.test", site), framing + "</iframe>"))
    assert until(lambda: tab.run("window.said")) == 200


def test_a_ports_next_holder_inherits_nothing(host, pem, tab):
    settings = {"preview_ports": "4100-4100", "preview_port_reuse_after": 0}
    for secure in {}, {"tls_cert": pem / "cert", "tls_key": pem / "key"}:
        with running_server(**settings, **secure) as server:
            api = remote_client(server)
            first, second = serve(api.create()), serve(api.create())
            home = visit(tab, page(url(first), "hello"))
            tab.run("localStorage.name = 'first'; fetch('/headers?Set-Cookie=session%3Dfirst')")
            tab.run("new Promise(say => { indexedDB.open('first').onsuccess = () => say() })")
            ok(first.post("/purge"))

            assert visit(tab, page(url(second), "hello")) == home
            assert tab.run("localStorage.length") == 0
            assert "first" not in tab.run("indexedDB.databases().then(JSON.stringify)")
            assert "cookie" not in tab.run("fetch('/').then(it => it.json())")["headers"]
            tab.run("localStorage.name = 'second'")
            visit(tab, page(f"{home}/", "typed"))
            assert tab.run("localStorage.name") == "second"


def test_a_browser_that_cannot_reach_the_port_stays_by_path(api, tmp_path):
    address = url(serve(api.create()))
    only_one_port = f"MAP server.test:{httpx.URL(address).port} 127.0.0.1"
    with chromium.running(tmp_path / "profile", only_one_port) as tab:
        tab.open(page(address, "<p>hello</p>"))
        shows(tab, "hello")
        assert tab.run("origin") == "null"
