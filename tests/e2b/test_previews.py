"""Preview hosts, with every name resolving to this machine."""

import pytest

from tests.e2b.protocol import expect_error
from tests.previews import preview_requests
from tests.support.client import Box, ok
from tests.support.waiting import until


@pytest.fixture
def visitor():
    with preview_requests.preview_client() as client:
        yield client


def served(sandbox):
    preview_requests.serve(Box(sandbox.client, ok(sandbox.client.get(sandbox.native))))
    return f"http://8000-{sandbox.id}.{sandbox.created['domain']}/any-host"


def test_a_port_is_public_and_a_visit_wakes_the_sandbox(create, visitor):
    sandbox = create(autoPause=True, autoResume={"enabled": True})
    url = served(sandbox)
    ok(sandbox.do("timeout", timeout=0))
    until(lambda: sandbox.info()["state"] == "paused")
    assert ok(visitor.get(url))["headers"]["host"] == url.split("/")[2]
    assert "port is not open" in expect_error(visitor.get(url.replace("8000-", "9000-", 1)), 502)
    ok(sandbox.client.delete(sandbox.path))
    assert "was not found" in expect_error(answer := visitor.get(url), 502)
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
        expect_error(visit(wrong), 403)
    seen = ok(visit(token))["headers"]
    assert (seen["host"], seen["x-forwarded-host"]) == ("in.test:8000", url.split("/")[2])
    assert token not in str(seen)
    ok(sandbox.do("pause"))
    assert "was not found" in expect_error(visit(token), 502)
    assert ok(sandbox.do("connect"))["trafficAccessToken"] == token
    ok(sandbox.client.post(f"{sandbox.native}/ports/revoke"))
    expect_error(visit(token), 403)


def test_a_remote_client_never_falls_back_to_its_default_domain(sandbox):
    answer = sandbox.client.get(sandbox.path, headers={"Host": "sandlot.test"})
    assert ok(answer)["domain"].endswith(".invalid")


def test_the_runtimes_own_hosts_serve_one_sandbox_and_no_route_that_takes_a_key(create, visitor):
    sandbox, other = create(), create()
    url, token = f"http://49983-{sandbox.id}.{sandbox.created['domain']}", {"X-Access-Token": sandbox.token}
    ok(visitor.post(f"{url}/files?path=a", content=iter([b"in ", b"chunks"]), headers=token))
    assert visitor.get(f"{url}/files?path=a", headers=token).text == "in chunks"
    assert ok(visitor.get(f"{url.replace('49983', '49999', 1)}/contexts", headers=token))
    for wrong in {}, {"X-Access-Token": other.token, "E2b-Sandbox-Id": other.id}:
        expect_error(visitor.get(f"{url}/files?path=a", headers=wrong), 401)
    for path in "/v2/sandboxes", "/v1/sandboxes", "/templates":
        expect_error(visitor.get(url + path, headers={"X-API-Key": sandbox.client.key}), 404)
