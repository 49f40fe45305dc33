"""A coding agent's work from end to end, with real packages: install, build, test, serve, debug and stop.

The sandbox may reach the host's package indexes, and nothing else.
"""

import os
from pathlib import Path

import pytest

from sandlot.backends.local.network import mirrors
from tests.development.test_path import wheel
from tests.support.waiting import until

pytestmark = [pytest.mark.slow, pytest.mark.timeout(1200)]

APP = b"""
import flask, redis

app = flask.Flask(__name__)

@app.get("/")
def count():
    return str(redis.Redis().incr("visits"))

def test_count():
    assert app.test_client().get("/").text == "1"
"""

ADDON = b"""
#include <node_api.h>
NAPI_MODULE_INIT() { napi_value seven; napi_create_int32(env, 7, &seven); return seven; }
"""

GEMSPEC = b"""
Gem::Specification.new("hi", "1") { |s| s.summary = s.author = "x"; s.executables = ["hi"] }
"""


@pytest.fixture(scope="module")
def box(server):
    indexes = mirrors.find(os.environ, Path.home()).egress_rules()
    with server.client(timeout=1200) as client:
        box = client.create(network={"default": "deny", "allow": indexes})
        packages = "default-jre-headless redis-server ruby"
        result = box.exec(
            f"sudo apt-get update -qq && sudo apt-get install -qq --no-install-recommends {packages}",
            timeout_seconds=1100,
        )
        assert (result["exit_code"], "debconf" in result["stderr"]) == (0, False), result
        yield box
        box.delete()


def run(box, line):
    return box.out(f"set -e; {line}", timeout_seconds=600).strip()


def test_java_runs(box):
    assert "OpenJDK" in run(box, "java -version 2>&1")


def test_a_python_service_is_tested_served_and_stopped(box):
    box.write("app.py", APP)
    run(box, "pip install -q pytest flask redis; sudo service redis-server start")
    until(lambda: box.exec("redis-cli ping")["stdout"] == "PONG\n")
    assert "1 passed" in run(box, "pytest -q app.py")

    box.spawn("flask run --port 5000")
    assert until(lambda: box.exec("curl -sf localhost:5000")["stdout"]) == "2"
    run(box, "kill $(lsof -ti :5000); sudo service redis-server stop")
    until(lambda: run(box, "ss -Hltn") == "")


def test_python_tools_are_found(box):
    for name in "one", "two", "three":
        box.write(f"/tmp/{name}-1-py3-none-any.whl", wheel(name))
    run(box, "pip install -q --user uv pipx; uv tool install --offline /tmp/one-*.whl")
    run(box, "pipx install /tmp/two-*.whl")
    assert run(box, "one; two; sudo one; sudo two").split() == ["one", "two"] * 2
    assert (
        run(box, "python -m venv env; . env/bin/activate; pip install -q /tmp/three-*.whl; three") == "three"
    )


def test_a_node_project_builds_with_vite_and_a_native_addon(box):
    box.write("web/index.html", b'<script type="module">console.log("built", 6 * 7)</script>')
    box.write("web/binding.gyp", b'{"targets": [{"target_name": "addon", "sources": ["addon.c"]}]}')
    box.write("web/addon.c", ADDON)
    run(box, "cd web; npm init -y; npm install vite@7; npx vite build; npm rebuild")
    assert "42" in run(box, "cat web/dist/assets/*.js")
    assert run(box, "node -p 'require(`./web/build/Release/addon`)'") == "7"


def test_other_package_managers_install_commands_without_sudo(box):
    run(box, "npm install -g pnpm@10; pnpm add -g semver@7; corepack enable yarn")
    assert run(box, "semver 1.2.3; sudo semver 1.2.3; command -v yarn").split() == [
        *("1.2.3", "1.2.3", "/usr/local/bin/yarn")
    ]
    box.write("gem/hi.gemspec", GEMSPEC)
    box.write("gem/bin/hi", b"puts 42")
    run(box, "cd gem; gem build hi.gemspec; gem install --local --no-document hi-1.gem")
    assert run(box, "hi; sudo hi") == "42\n42"
