"""The API as sandboxd is deployed: alone on a port, and trusting loopback."""

import re
import subprocess
from pathlib import Path

import pytest

from tests.sandboxd.client import legacy_error, v1_error
from tests.support.client import Client, ok
from tests.support.server import environment

PAGE = Path(__file__).parents[2] / "docs/reference/apis/sandboxd.md"
ALONE = {"listen": "127.0.0.1:0,127.0.0.1:0=sandboxd", "trust_loopback": True}


def test_example_runs_with_no_key(start_server):
    server = start_server(**ALONE)
    example = re.findall("```sh\n(.*?)```", PAGE.read_text(), re.DOTALL)[1]
    example = example.replace("http://127.0.0.1:9090", server.urls["sandboxd"])
    env = environment() | {"no_proxy": "*"}
    result = subprocess.run(["bash", "-ec", example], env=env, capture_output=True, text=True, check=True)
    assert '"stdout":"hello"' in result.stdout
    with Client(server.urls["sandboxd"], None) as local:
        assert (local.get("/healthz").text, local.get("/readyz").text) == ("ok", "ready")
        assert ok(local.get("/sandboxes")) == []
        assert (
            legacy_error(local.get("/sandboxes", headers={"X-Forwarded-For": "192.0.2.1"}), 401)
            == "unauthorized"
        )
        legacy_error(local.get("/sandboxd/sandboxes"), 404)


@pytest.mark.slow
def test_low_memory_is_a_503_and_records_nothing(start_server):
    server = start_server(**ALONE)
    with Client(server.urls["sandboxd"], None) as local:
        id = ok(local.post("/sandbox"))["id"]
        ok(local.post(f"/v1/sandboxes/{id}/stop"))

    server.restart(memory_floor_percent=100)
    with Client(server.urls["sandboxd"], None) as local:
        v1 = local.post("/v1/sandboxes", json={"project": {"id": "p", "user_id": "u"}, "template": "base"})
        v1_error(v1, 503, "sandbox_capacity")
        for response in local.post("/sandbox"), local.post(f"/wake/{id}"):
            assert legacy_error(response, 503) == "low_memory"
            assert 0 < response.json()["mem_available_percent"] < 100
            assert response.headers["retry-after"] == v1.headers["retry-after"] == "30"
        assert [row["id"] for row in ok(local.get("/sandboxes"))] == [id]
