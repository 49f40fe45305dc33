"""E2B's side of the interpreter, and the examples of the docs."""

import os
import re
import subprocess
from pathlib import Path

import pytest

from tests.e2b import protocol
from tests.e2b.protocol import failed, variables
from tests.support.client import ok
from tests.support.vendors import run_python

DOCS = Path(__file__).parents[2] / "docs"
SDK = ["e2b==2.63.0", "e2b-code-interpreter==2.11.15"]

pytestmark = pytest.mark.timeout(900)


def example(kind, holding):
    blocks = re.findall(f"```{kind}\n(.*?)```", (DOCS / "code-interpreter.md").read_text(), re.DOTALL)
    return next(block for block in blocks if holding in block)


@pytest.mark.slow
def test_e2bs_sdk(built, new_tenant):
    given = variables(built.url, new_tenant().key)
    assert run_python(SDK, Path(__file__).with_name("tours") / "tour.py", **given) == "done\n"
    assert run_python(SDK, "-c", example("python", "e2b_code_interpreter"), **given) == "42\n"


@pytest.mark.slow
def test_the_curl_example(built, new_tenant):
    env = {"PATH": os.environ["PATH"], "SANDLOT_URL": built.url, "SANDLOT_API_KEY": new_tenant().key}
    said = subprocess.check_output(["bash", "-ec", example("sh", "run-code")], env=env, text=True)
    assert '"data":{"n":[1,2]}' in said


@pytest.mark.slow
def test_the_langchain_example(server, new_tenant):
    packages = [SDK[0], "langchain-e2b==0.0.6"]
    given = variables(server.url, new_tenant().key)
    assert run_python(packages, "-c", example("python", "langchain_e2b"), **given).split() == ["42"]


def test_the_traffic_token_keeps_contexts_and_runs_nothing(server, new_tenant):
    tenant = new_tenant()
    mine, other = (protocol.create(server, tenant, network={"allowPublicTraffic": False}) for _ in range(2))
    client = server.client(None)
    client.headers["E2b-Sandbox-Id"] = mine.id
    link = ok(tenant.get(f"{mine.native}/ports/49999"))["token"]
    for token in "", link, other.created["trafficAccessToken"]:
        failed(client.get("/contexts", headers={"E2B-Traffic-Access-Token": token}), 401)
    client.headers["E2B-Traffic-Access-Token"] = mine.created["trafficAccessToken"]
    assert ok(client.get("/contexts")) == ok(mine.envd.get("/contexts"))
    failed(client.post("/execute", json={"code": "true", "language": "bash"}), 401)
    failed(client.post("/execute", json={}, headers={"X-Access-Token": other.token}), 401)
