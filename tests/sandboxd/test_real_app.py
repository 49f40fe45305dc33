"""The real Node.js, pnpm, git and opencode, with no route out. The index and the model are stand-ins."""

import json

import pytest

from sandlot.core.images.dev_server import PNPM
from tests.agents import package_index
from tests.provisioning.git_host import GitHost
from tests.sandboxd.client import v1_error, visit
from tests.support import fake_models
from tests.support.client import ok, sse_events
from tests.support.fake_internet import fake_internet
from tests.support.server import running_server
from tests.support.waiting import until

pytestmark = [pytest.mark.slow, pytest.mark.timeout(900)]

SERVER = "require('http').createServer((_, out) => out.end(require('ms')(60000))).listen(process.env.PORT)"
PACKAGE = {
    "scripts": {"dev": "node serve.js", "build": "node --check serve.js"},
    "dependencies": {"ms": "2.1.3"},
}


@pytest.fixture(scope="module")
def net():
    with fake_internet() as net:
        package_index.serve(net)
        for package in PNPM, "ms@2.1.3":
            package_index._publish(net.directory / "index", package)
            name, version = package.split("@")
            page = net.directory / "index/npm" / name  # pnpm, unlike npm, needs the tags
            page.write_text(json.dumps(json.loads(page.read_text()) | {"dist-tags": {"latest": version}}))
        yield net


@pytest.fixture
def server(net):
    with net.machine.entered(), running_server(net.wrapper(**package_index.VARIABLES)) as server:
        yield server


def test_app_is_served_built_and_pushed(net, api, sandboxd):
    model = net.web(
        "api.anthropic.com", fake_models.FakeModelHandler
    )  # in this world the name leads to the stand-in
    forge = GitHost(net, "git.test", "me", "made-up-token")
    forge.git("private/app.git", "init", "-q", "--bare")
    forge.git("private/app.git", "config", "http.receivepack", "true")
    ok(api.post("/v1/credentials", json={"name": "sandboxd-git", "username": "me", "value": "made-up-token"}))
    sandbox = sandboxd.project(
        template="", git_remote_url=f"{forge.url}/private/app.git", env={"ANTHROPIC_API_KEY": "made-up"}
    )
    assert sandbox.created["template"] == "base", "this index has no React to build the default from"
    asked = {"project": {"id": "other", "user_id": "u1"}, "template": "react-standard"}
    assert "could not be built" in v1_error(
        sandboxd.post("/v1/sandboxes", json=asked), 503, "sandbox_capacity"
    )
    sandbox.put("workspace/app/serve.js", SERVER)
    sandbox.put("workspace/app/package.json", json.dumps(PACKAGE))

    task = sandbox.v1.do("tasks", prompt="RUN{echo new > page}")
    with sandboxd.stream("GET", task["events_url"], timeout=600) as response:
        result = list(sse_events(response))[-1][1]
    assert (result["status"], result.get("agent_message_final")) == ("succeeded", fake_models.DONE), result
    assert result["build_ok"], result["build_error_message"]
    assert "must listen on port 3000" in json.dumps(model.requests)
    preview = until(lambda: (it := sandbox.v1.info()["preview"])["status"] == "ready" and it)
    assert visit(preview["url"]).text == "1m"
    pushed = forge.git("private/app.git", "ls-tree", "--name-only", "main").split()
    assert pushed == ["package.json", "page", "pnpm-lock.yaml", "serve.js"]

    sandbox.v1.do("stop")
    until(lambda: visit(preview["url"]).text == "1m")
