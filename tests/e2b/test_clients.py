"""E2B's own SDKs, unchanged."""

import os
import re
import subprocess
import sys
from pathlib import Path

import pytest

from tests.e2b.protocol import variables
from tests.e2b.releases import PYTHON, node_environment
from tests.support.server import environment
from tests.support.vendors import node_packages, run_python

CLIENT_SCRIPTS = Path(__file__).with_name("client_scripts")
PAGE = Path(__file__).parents[2] / "docs/reference/apis/e2b.md"
NEWEST = PYTHON
OLDER = [pytest.param([f"e2b=={it}"], marks=pytest.mark.slow) for it in ("2.63.0", "2.45.1")]


def test_the_example_runs_with_the_variables_that_the_command_prints(server, tenant):
    command = [sys.executable, "-c", "from sandlot.cli.vendors import app; app()", "env", "e2b"]
    printed = subprocess.check_output(command, env=environment(url=server.url, api_key=tenant.key), text=True)
    given = dict(re.findall(r"export (\w+)=(.*)", printed))
    assert given == variables(server.url, tenant.key)
    example = re.search("```python\n(.*?)```", PAGE.read_text(), re.DOTALL)[1]
    assert run_python(NEWEST, "-c", example, **given) == "42\n"
    assert tenant.ids() == []


@pytest.mark.parametrize("release", [NEWEST, *OLDER], ids=str)
def test_python_sdk_works(server, tenant, release):
    assert run_python(release, CLIENT_SCRIPTS / "smoke.py", **variables(server.url, tenant.key)) == "done\n"


@pytest.mark.slow
@pytest.mark.parametrize("release", ["newest", "e2b@2.52.0"])
def test_javascript_on_a_port_of_its_own(start_server, release):
    server = start_server(listen="127.0.0.1:0 127.0.0.1:0=e2b")
    key, url = server.client().new_key(), server.urls["e2b"]
    if release == "newest":
        env = node_environment()
    else:
        env = {"PATH": os.environ["PATH"], "NODE_PATH": str(node_packages(release) / "node_modules")}
    env |= variables(url, key)
    result = subprocess.run(["node", CLIENT_SCRIPTS / "smoke.cjs"], env=env, capture_output=True, text=True)
    assert (result.returncode, result.stdout) == (0, "done\n"), result.stderr
    assert server.client(key).get(f"{url}/v1/sandboxes").json()["code"] == 404
