"""The built-in templates under SeaCloud's names, built from a stand-in index in a world with no route out."""

import pytest

from tests.agents import index
from tests.seacloud.calls import ROOT, runtime
from tests.support.client import ok
from tests.support.hosts import world
from tests.support.server import running_server

pytestmark = [pytest.mark.slow, pytest.mark.timeout(900)]


def test_each_has_its_program():
    with world() as net:
        index.serve(net)
        with net.machine.entered(), running_server(net.wrapper(**index.VARIABLES)) as server:
            client = server.client(timeout=600)
            for template, line, expected in [
                ("node", "npx -v && npm config get registry && node -v", f"{index.HOST}/npm/\nv22."),
                ("codex", "codex --version", "codex-cli"),
                ("claude", "claude --version", "Claude Code"),
            ]:
                made = ok(client.post(f"{ROOT}/sandboxes", json={"templateID": template, "waitReady": True}))
                result = ok(runtime(server, made).post("/run", json={"cmd": line}))
                assert (made["templateID"], expected in result["stdout"]) == (template, True), result
