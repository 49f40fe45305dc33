import json
import re
from pathlib import Path

import pytest

from tests.sandbox0.vendor import NEWEST, RELEASE
from tests.support.fake_internet import fake_internet
from tests.support.packages import ROOT
from tests.support.server import running_server
from tests.support.vendors import python_packages, run_python

# The openai-agents 0.17 that the client pins fails with later ones, before it calls any server.
OPENAI = "openai==2.44.0"


def run(requirements, http, *arguments):
    return run_python(requirements, *arguments, SANDBOX0_TOKEN=http.key, SANDBOX0_BASE_URL=str(http.base_url))


def test_documented_example_runs(http):
    example = re.search(
        "```python\n(.*?)```", (ROOT / "docs/reference/apis/sandbox0.md").read_text(), re.DOTALL
    )[1]
    assert run(RELEASE, http, "-c", example) == "hello\n_S0_> x * 7\n42\n"
    assert http.ids() == []


@pytest.fixture(scope="module")
def current():
    """A server for the newest release, with no route out. Its second listener has this API alone."""
    python_packages(*NEWEST), python_packages(OPENAI)  # before the way out is gone
    settings = {"sandbox0_api": "current", "listen": "127.0.0.1:0 127.0.0.1:0=sandbox0"}
    with (
        fake_internet() as net,
        net.machine.entered(),
        running_server(wrapper=net.wrapper(), **settings) as server,
    ):
        yield server


def run_newest(server, script, url=None, **variables):
    key = server.client().new_key()
    variables |= {"SANDBOX0_TOKEN": key, "SANDBOX0_BASE_URL": url or server.url}
    return run_python(NEWEST, "-P", Path(__file__).with_name(script), **variables)


@pytest.mark.slow
def test_newest_release_works_by_default_but_for_the_status_of_a_delete(http):
    assert run(NEWEST, http, "-P", Path(__file__).with_name("newest.py")) == "200 0\n"


@pytest.mark.slow
def test_newest_release_works(current):
    assert run_newest(current, "newest.py") == "ok 0\n"


@pytest.mark.slow
def test_readme_of_the_newest_release_runs(current):
    printed = run_newest(
        current, "readme.py", PYTHONPATH=f"{python_packages(OPENAI)}:{python_packages(*NEWEST)}"
    )
    expected = (
        "Hello, Sandbox0!",
        "exit=0",
        " mib_milliseconds",
        "agent-42",
        "python-ready ready",
        "provider-42",
    )
    assert [it for it in expected if it not in printed] == [], printed


@pytest.mark.slow
def test_every_route_and_field_of_the_newest_release_is_served_or_refused_by_name(current):
    report = json.loads(run_newest(current, "walk.py", current.urls["sandbox0"]))
    assert report["problems"] == [], "\n".join(report["problems"])
    assert len(report["served"]) >= 48 and report["fields"] >= 800
