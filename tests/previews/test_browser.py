"""Previews in a real browser: a Vite dev server, and pages that try to read other previews."""

import json
import subprocess
from urllib.parse import urlencode

import httpx
import pytest

from tests.previews import chromium
from tests.previews.preview_requests import preview, serve, url
from tests.support.client import ok
from tests.support.packages import ensure_installed
from tests.support.waiting import until

pytestmark = [pytest.mark.slow, pytest.mark.timeout(900)]

MODULE = "document.body.textContent = '%s'; if (import.meta.hot) import.meta.hot.accept()"
# Whether the page can read the URL, with its cookies, and whether that is the program's answer.
READS = "fetch(%r, {credentials: 'include'}).then(it => it.json()).then(it => 'sha256' in it, () => false)"
OPENS = "new Promise(say => { const it = new WebSocket(%r); it.onopen = it.onerror = e => say(e.type) })"
FRAMES = """new Promise(say => {
    const it = Object.assign(document.createElement('iframe'), {src: %r})
    it.onload = () => say(it.contentDocument ? 'open' : 'closed')
    document.body.append(it)
})"""


@pytest.fixture
def tab(tmp_path):
    with chromium.running(tmp_path / "profile") as tab:
        yield tab


def page(address, html):
    address = httpx.URL(address)
    return str(address.copy_with(path=address.path + "page").copy_merge_params({"html": html}))


def test_vite_reloads_a_module_through_the_default_url(box, tab, web, tmp_path):
    ensure_installed(npm="npm")
    app = tmp_path / "app"
    app.mkdir()
    # The package `node` brings a binary that needs nothing of this host.
    (app / "package.json").write_text(json.dumps({"dependencies": {"node": "22.12.0", "vite": "6.4.6"}}))
    (app / "index.html").write_text('<body><script type="module" src="/main.js"></script>')
    (app / "main.js").write_text(MODULE % "first")
    subprocess.run(["npm", "install", "--no-audit", "--no-fund"], cwd=app, check=True)
    subprocess.run(["tar", "-cf", "../app.tar", "."], cwd=app, check=True)
    with (tmp_path / "app.tar").open("rb") as archive:
        box.write("app.tar", archive)
    box.out("tar -xf app.tar && rm app.tar")
    box.spawn(["node_modules/node/bin/node", "node_modules/vite/bin/vite.js"])
    given = url(box, 5173)
    until(lambda: web.get(given).is_success)

    tab.open(given)
    until(lambda: tab.run("document.body.textContent") == "first")
    assert "slp_" not in tab.run("location.href + document.cookie + document.referrer")
    tab.run("window.kept = true")

    def reloaded():
        box.write("main.js", MODULE % "second")  # again and again, since its socket may not be open yet
        return tab.run("document.body.textContent") == "second"

    until(reloaded)
    assert tab.run("window.kept"), "the module was replaced, and the page not loaded anew"


@pytest.mark.parametrize("domain", ["localhost", "previews.test"])
def test_by_host_a_page_cannot_use_or_spoil_its_neighbours_cookie(start_server, tab, domain):
    api = start_server(preview_domain=domain).client()
    mine, theirs = serve(api.create()), serve(api.create())
    home = url(mine).partition("?")[0]
    tab.open(url(mine))
    assert tab.run(READS % home) is True

    tab.open(page(url(theirs), "hello"))
    allowing = {"Access-Control-Allow-Origin": tab.run("origin"), "Access-Control-Allow-Credentials": "true"}
    ask = f"fetch('{home}headers?{urlencode(allowing)}', {{credentials: 'include'}})"
    assert tab.run(f"{ask}.then(() => 'read', () => 'refused')") == "refused"
    socket = OPENS % home.replace("http", "ws", 1)
    assert tab.run(socket) == "error"
    tab.run(f"document.cookie = 'sandlot_preview=x; domain={domain}; path=/'")

    tab.open(home)
    assert tab.run(READS % home) is True
    assert tab.run(socket) == "open"


def test_by_path_a_page_can_read_itself_and_not_its_neighbour(api, tab):
    mine, theirs = (preview(serve(api.create())) for _ in range(2))
    home, other = (
        it["url"].replace("127.0.0.1", "server.test") + "sandlot_by_path/" for it in (mine, theirs)
    )
    tab.open(home)
    tab.open(page(other, "hello"))
    assert tab.run("origin") == "null"
    put = "fetch('x', {method: 'PUT', headers: {'X-Own': '1'}}).then(it => it.json())"
    assert tab.run(put)["headers"]["x-own"] == "1"
    assert tab.run(READS % home.replace(f"{mine['token']}/", "")) is False
    assert tab.run(FRAMES % home) == "closed"


def test_a_private_preview_shows_in_another_sites_frame(api, tab):
    outer, inner = serve(api.create()), serve(api.create())
    inside = page(url(inner), "<script>fetch('/').then(it => parent.postMessage(it.status, '*'))</script>")
    tab.open(
        page(
            url(outer),
            f"<script>onmessage = e => window.said = e.data</script><iframe src='{inside}'></iframe>",
        )
    )
    assert until(lambda: tab.run("window.said")) == 200


def test_a_page_is_not_the_operator_where_loopback_is_trusted(start_server, tab):
    server = start_server(trust_loopback=True)
    box = serve(server.client().create())
    tab.open(page(url(box), "hello"))
    stop = f"fetch('{server.url}{box.path}/stop', {{method: 'POST', mode: 'no-cors'}}).then(() => 'sent')"
    assert tab.run(stop) == "sent"
    assert ok(box.get())["state"] == "running"
