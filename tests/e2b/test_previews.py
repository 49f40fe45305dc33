"""Preview hosts, with every name taken to resolve to this machine."""

import pytest

from tests.e2b.protocol import failed
from tests.previews import visiting
from tests.support.client import Box, ok
from tests.support.waiting import until


@pytest.fixture
def visitor():
    with visiting.visitor() as client:
        yield client


def served(sandbox):
    visiting.serve(Box(sandbox.client, ok(sandbox.client.get(sandbox.native))))
    return f"http://8000-{sandbox.id}.{sandbox.created['domain']}/any-host"


def test_a_port_is_public_and_a_visit_wakes_the_sandbox(create, visitor):
    sandbox = create(autoPause=True, autoResume={"enabled": True})
    url = served(sandbox)
    ok(sandbox.do("timeout", timeout=0))
    until(lambda: sandbox.info()["state"] == "paused")
    assert ok(visitor.get(url))["headers"]["host"] == url.split("/")[2]
    assert "port is not open" in failed(visitor.get(url.replace("8000-", "9000-", 1)), 502)
    assert "E2B_SANDBOX_URL" in failed(visitor.get(url.replace("8000-", "49983-", 1)), 502)
    ok(sandbox.client.delete(sandbox.path))
    assert "was not found" in failed(answer := visitor.get(url), 502)
    assert answer.json()["sandboxId"] == sandbox.id


def test_a_private_port_needs_the_traffic_token_which_the_program_never_sees(create, visitor):
    sandbox, other = (
        create(network={"allowPublicTraffic": False, "maskRequestHost": "in.test:${PORT}"}),
        create(),
    )
    url, token = served(sandbox), sandbox.created["trafficAccessToken"]

    def visit(token):
        return visitor.get(url, headers={"E2B-Traffic-Access-Token": token})

    for wrong in "", other.created["trafficAccessToken"], sandbox.token:
        failed(visit(wrong), 403)
    seen = ok(visit(token))["headers"]
    assert (seen["host"], seen["x-forwarded-host"]) == ("in.test:8000", url.split("/")[2])
    assert token not in str(seen)
    ok(sandbox.do("pause"))
    assert "was not found" in failed(visit(token), 502)
    assert ok(sandbox.do("connect"))["trafficAccessToken"] == token
    ok(sandbox.client.post(f"{sandbox.native}/ports/revoke"))
    failed(visit(token), 403)


def test_a_distant_client_is_never_left_to_its_default_domain(sandbox):
    answer = sandbox.client.get(sandbox.path, headers={"Host": "sandlot.test"})
    assert ok(answer)["domain"].endswith(".invalid")
