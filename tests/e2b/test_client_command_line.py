"""E2B's command line, unchanged and with no route out."""

import json
import re
import subprocess

import pytest

from tests.e2b.protocol import variables
from tests.e2b.releases import node_environment, offline
from tests.support.server import running_server


@pytest.mark.slow
@pytest.mark.timeout(600)
def test_a_template_and_a_sandbox_from_start_to_end(tmp_path):
    env = {**node_environment(), "HOME": str(tmp_path), "NO_COLOR": "1"}

    def e2b(*arguments, status=0):
        options = {"env": env, "cwd": tmp_path, "stdin": subprocess.DEVNULL, "text": True}
        result = subprocess.run(["e2b", *arguments], capture_output=True, **options)
        assert result.returncode == status, result.stdout + result.stderr
        return result.stdout + result.stderr * bool(status)

    with offline(), running_server() as server:
        tenant = server.client(server.client().new_key())
        env |= variables(server.url, tenant.key)
        (tmp_path / "Dockerfile").write_text("FROM e2bdev/base\nRUN echo built > /tmp/proof\n")
        e2b("template", "create", "app", "--memory-mb", "256")
        assert re.search(r"app .* 256 ", e2b("template", "list"))
        assert "public is not supported" in e2b("template", "publish", "app", "--yes", status=1)

        id = re.search("i[0-9a-f]{32}", e2b("sandbox", "create", "app", "--detach"))[0]
        assert e2b("sandbox", "exec", id, "cat /tmp/proof") == "built\n"
        lines = [json.loads(it) for it in e2b("sandbox", "logs", id, "--format", "json").strip().splitlines()]
        assert ("process", "built") in [(it["logger"], it["message"]) for it in lines]
        assert "256" in e2b("sandbox", "metrics", id)
        e2b("sandbox", "pause", id)
        assert id in e2b("sandbox", "list", "--state", "paused")
        e2b("sandbox", "resume", id)
        assert "running" in e2b("sandbox", "info", id)
        e2b("sandbox", "kill", id)
        e2b("template", "delete", "app", "--yes")
        assert tenant.ids() == tenant.get("/templates").json() == []
