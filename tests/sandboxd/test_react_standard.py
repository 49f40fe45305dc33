"""The default template, built from npm's real registry and then used with no route out."""

import pytest

from sandlot.server.shutdown import STOP_SANDBOXES_SIGNAL
from tests.previews import chromium
from tests.support.client import ok
from tests.support.fake_internet import Namespace
from tests.support.packages import ensure_installed
from tests.support.server import running_server
from tests.support.waiting import until

pytestmark = [pytest.mark.slow, pytest.mark.root, pytest.mark.timeout(900)]

HEADING = "document.querySelector('h1').textContent"


@pytest.fixture(scope="module")
def server():
    ensure_installed(chromium="chromium")
    with running_server() as server:
        first = server.client(timeout=800).create(template="react-standard", network={"default": "deny"})
        ok(first.post("/purge"))
        server.end(STOP_SANDBOXES_SIGNAL)
        with Namespace().entered():
            yield server.start()


def test_the_project_tests_builds_and_previews(sandboxd, tmp_path):
    sandboxd.headers["Host"] = "server.test"
    sandbox = sandboxd.project(template="")
    assert sandbox.created["template"] == "react-standard"
    assert "1 passed" in sandbox.out("cd ~/workspace && NO_COLOR=1 npm test")
    assert "index.html" in sandbox.out("cd ~/workspace/app && pnpm build >&2 && ls dist")
    preview = until(lambda: (it := sandbox.v1.info()["preview"])["status"] == "ready" and it)

    with chromium.running(tmp_path / "profile") as tab:
        tab.open(preview["url"])
        until(lambda: tab.run(HEADING) == "Your app is running")
        tab.run("document.querySelector('button').click()")
        source = sandbox.v1.get("/files/content", params={"path": "src/App.jsx"}).text

        def updated():  # written again and again, since the page's socket may not be open yet
            sandbox.put("workspace/app/src/App.jsx", source.replace("Your app is running", "Edited"))
            return tab.run(HEADING) == "Edited"

        until(updated)
        assert tab.run("document.querySelector('button').textContent") == "Clicks: 1"

        sandbox.v1.do("stop")
        tab.open(tab.run("location.href"))  # which wakes it
        until(lambda: tab.run(HEADING) == "Edited" or tab.open(tab.run("location.href")))
    assert sandbox.row()["runtime"]["preview"]["restarts"] == 0


def test_the_native_api_gets_the_same_project(api):
    box = api.create(template="react-standard")
    assert box.out("echo ~; pwd").split() == ["/home/sandbox", "/home/sandbox/workspace/app"]
    until(lambda: "/src/main.jsx" in box.exec("curl -s localhost:3000")["stdout"])
