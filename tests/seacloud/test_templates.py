"""The built-in templates under SeaCloud's names."""

import pytest

from tests.agents import package_index
from tests.seacloud.client import ROOT, SDK, runtime
from tests.support.client import ok
from tests.support.fake_internet import fake_internet
from tests.support.server import running_server
from tests.support.vendors import run_python

pytestmark = [pytest.mark.slow, pytest.mark.timeout(900)]


def test_each_template_has_its_program():
    with fake_internet() as net:
        package_index.serve(net)
        with net.machine.entered(), running_server(net.wrapper(**package_index.VARIABLES)) as server:
            client = server.client(timeout=600)
            for template, line, expected in [
                ("node", "npx -v && npm config get registry && node -v", f"{package_index.HOST}/npm/\nv22."),
                ("codex", "codex --version", "codex-cli"),
                ("claude", "claude --version", "Claude Code"),
            ]:
                made = ok(client.post(f"{ROOT}/sandboxes", json={"templateID": template, "waitReady": True}))
                result = ok(runtime(server, made).post("/run", json={"cmd": line}))
                assert (made["templateID"], expected in result["stdout"]) == (template, True), result


def test_the_code_interpreter_runs_code(server, api):
    body = {"templateID": "code-interpreter", "waitReady": True}
    assert api.post(f"{ROOT}/sandboxes", json=body, timeout=800).status_code == 201  # which builds it
    code = (
        "from sandbox import Sandbox; sandbox = Sandbox.create('code-interpreter');"
        "print(*sandbox.run_code('import numpy; print(numpy.arange(4).sum() * 7)').logs.stdout)"
    )
    variables = {"SEACLOUD_BASE_URL": server.url + ROOT, "SEACLOUD_API_KEY": api.key}
    assert run_python(SDK, "-c", code, **variables).strip() == "42"
