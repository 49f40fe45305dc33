"""E2B's side of the interpreter, and the examples of the docs."""

import os
import re
import select
import socket
import ssl
import subprocess
import sys
from pathlib import Path

import pytest

from tests.e2b import protocol
from tests.e2b.protocol import expect_error, variables
from tests.e2b.releases import PYTHON, node_environment
from tests.support.client import ok
from tests.support.fake_internet import fake_internet
from tests.support.vendors import python_packages, run_python, updatable_pins

DOCS = Path(__file__).parents[2] / "docs"
SDK = [*PYTHON, *updatable_pins("e2b-code-interpreter==2.11.15")]

pytestmark = pytest.mark.timeout(900)


def example(kind, holding):
    blocks = re.findall(f"```{kind}\n(.*?)```", (DOCS / "guides/code-interpreter.md").read_text(), re.DOTALL)
    return next(block for block in blocks if holding in block)


@pytest.mark.slow
def test_e2bs_sdk(built, new_tenant):
    given = variables(built.url, new_tenant().key)
    assert run_python(SDK, Path(__file__).with_name("client_scripts") / "smoke.py", **given) == "done\n"
    assert run_python(SDK, "-c", example("python", "e2b_code_interpreter"), **given) == "42\n"


@pytest.mark.slow
def test_e2bs_javascript_sdk(built, new_tenant, tmp_path):
    env = node_environment() | variables(built.url, new_tenant().key)
    command = ["node", Path(__file__).with_name("client_scripts") / "smoke.cjs"]
    result = subprocess.run(command, env=env, cwd=tmp_path, capture_output=True, text=True)
    assert (result.returncode, result.stdout) == (0, "done\n"), result.stderr


def relay_to(port):
    """A handler that relays a connection to this port on the tests' own loopback interface."""

    def relay(client, *_):
        with socket.create_connection(("127.0.0.1", port)) as server:
            while True:
                source = select.select([client, server], [], [])[0][0]
                if not (data := source.recv(1 << 20)):
                    return
                (server if source is client else client).sendall(data)

    return relay


@pytest.mark.slow
def test_the_release_that_dials_the_sandboxs_own_host(built, new_tenant):
    """With TLS in front of the previews' listener, and no E2B_SANDBOX_URL."""
    packages = python_packages("e2b==2.31.0", "e2b-code-interpreter==2.8.1")  # as openai-agents pins them
    sandbox = protocol.create(built, tenant := new_tenant(), templateID="code-interpreter-v1")
    port = int(sandbox.created["domain"].removeprefix("localhost:"))
    given = variables(built.url, tenant.key)
    del given["E2B_SANDBOX_URL"]
    with fake_internet() as net:
        net.serve("127.0.0.1", tenant.base_url.port, relay_to(tenant.base_url.port), on=net.machine)
        for name in f"49983-{sandbox.id}.localhost", f"49999-{sandbox.id}.localhost":
            net.records[name] = {"A": ["127.0.0.1"]}
        tls = ssl.SSLContext(ssl.PROTOCOL_TLS_SERVER)
        tls.sni_callback = lambda connection, name, _: setattr(
            connection, "context", net.authority.server_context(name)
        )
        net.serve("127.0.0.1", port, relay_to(port), tls=tls, on=net.machine)
        client = [sys.executable, "-S", Path(__file__).with_name("client_scripts") / "by_host.py", sandbox.id]
        command = [*net.wrapper(PYTHONPATH=packages, **given), *client]
        result = subprocess.run(command, env={"PATH": os.environ["PATH"]}, capture_output=True, text=True)
    assert (result.returncode, result.stdout) == (0, "done\n"), result.stderr


@pytest.mark.slow
def test_the_sdk_example(built, new_tenant):
    env = {"PATH": os.environ["PATH"], "SANDLOT_URL": built.url, "SANDLOT_API_KEY": new_tenant().key}
    command = [sys.executable, "-c", example("python", "from sandlot")]
    assert subprocess.check_output(command, env=env, text=True) == "{'n': [1, 2]}\n/tmp\n\n"


@pytest.mark.slow
def test_the_langchain_example(server, new_tenant):
    packages = [*PYTHON, *updatable_pins("langchain-e2b==0.0.6")]
    given = variables(server.url, new_tenant().key)
    assert run_python(packages, "-c", example("python", "langchain_e2b"), **given).split() == ["42"]


def test_the_traffic_token_keeps_contexts_and_runs_nothing(server, new_tenant):
    tenant = new_tenant()
    mine, other = (protocol.create(server, tenant, network={"allowPublicTraffic": False}) for _ in range(2))
    client = server.client(None)
    client.headers["E2b-Sandbox-Id"] = mine.id
    link = ok(tenant.get(f"{mine.native}/ports/49999"))["token"]
    for token in "", link, other.created["trafficAccessToken"]:
        expect_error(client.get("/contexts", headers={"E2B-Traffic-Access-Token": token}), 401)
    client.headers["E2B-Traffic-Access-Token"] = mine.created["trafficAccessToken"]
    assert ok(client.get("/contexts")) == ok(mine.envd.get("/contexts"))
    expect_error(client.post("/execute", json={"code": "true", "language": "bash"}), 401)
    expect_error(client.post("/execute", json={}, headers={"X-Access-Token": other.token}), 401)
