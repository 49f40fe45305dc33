"""Runs the programs in examples/ as a tenant with the default quota."""

import http.server
import os
import subprocess
import sys
import threading
import urllib.request
from pathlib import Path

import pytest

from tests.support import fake_models, vendors
from tests.support.server import environment

EXAMPLES = Path(__file__).parents[2] / "examples"

pytestmark = pytest.mark.slow


@pytest.fixture
def env(server, api):
    """The examples' environment. Afterwards, checks that they left nothing behind."""
    key = api.new_key()
    yield environment(url=server.url, api_key=key) | {"no_proxy": "*"}
    with server.client(key) as tenant:
        assert tenant.get("/v1/sandboxes").json() == []
        assert tenant.get("/v1/snapshots").json() == []


@pytest.fixture
def model():
    with http.server.ThreadingHTTPServer(("127.0.0.1", 0), fake_models.FakeModelHandler) as model:
        model.requests = []
        thread = threading.Thread(target=model.serve_forever)
        thread.start()
        yield model
        model.shutdown()
        thread.join()


def anthropic_package():
    return vendors.python_packages(*vendors.updatable_pins("anthropic==2.10.0"))


def run(env, name, *arguments):
    done = subprocess.run(
        [sys.executable, EXAMPLES / name, *arguments], env=env, capture_output=True, text=True
    )
    assert done.returncode == 0, done.stdout + done.stderr
    return done.stdout


def test_agent_tool_loop_returns_a_commands_result_to_the_model(env, model):
    env = {name: value for name, value in env.items() if not name.startswith("ANTHROPIC_")} | {
        "PYTHONPATH": str(anthropic_package()),
        "ANTHROPIC_BASE_URL": f"http://127.0.0.1:{model.server_port}",
        "ANTHROPIC_API_KEY": "made-up",
    }
    command = "pwd; printenv ANTHROPIC_API_KEY"
    assert run(env, "agent_tool_loop.py", f"RUN{{{command}}}") == f"$ {command}\n{fake_models.DONE}\n"

    _, call, answer = model.requests[-1]["body"]["messages"]
    assert answer["content"] == [
        {
            "type": "tool_result",
            "tool_use_id": call["content"][-1]["id"],
            "content": "Exit code: 1\n/workspace\n",
            "is_error": True,
        }
    ]


def test_parallel_evaluation_grades_each_candidate(env):
    assert run(env, "parallel_evaluation.py").splitlines() == [
        "PASS standard library",
        "FAIL middle item",
        "FAIL deletes the tests",
        "PASS two middle items",
    ]


def test_web_app_preview_prints_a_working_url(env):
    command = [sys.executable, "-u", EXAMPLES / "web_app_preview.py"]
    opener = urllib.request.build_opener(
        urllib.request.ProxyHandler({}), urllib.request.HTTPCookieProcessor()
    )
    with subprocess.Popen(
        command, env=env, stdin=subprocess.PIPE, stdout=subprocess.PIPE, text=True
    ) as example:
        with opener.open(example.stdout.readline().strip()) as page:
            assert page.read() == b"<h1>Hello from a sandbox</h1><p>Visit 1</p>"
        example.communicate("\n")
    assert example.returncode == 0


def test_the_examples_pass_a_type_check(tmp_path):
    """This is not part of scripts/lint, because the anthropic package is not a dependency of the project."""
    done = subprocess.run(
        [sys.executable, "-m", "mypy", "--strict", "--config-file=", "--cache-dir", tmp_path, EXAMPLES],
        env=os.environ | {"PYTHONPATH": str(anthropic_package())},
        capture_output=True,
        text=True,
    )
    assert done.returncode == 0, done.stdout + done.stderr
