import httpx
import pytest

from tests.sandbox0.vendor import CmdOptions, ExposedPort, claim, data, expect_error, models, path
from tests.support.client import ok
from tests.support.waiting import until

LISTS = {
    "allowedDomains": ["*.one.test"],
    "allowedCidrs": ["2600::/16"],
    "allowedPorts": [{"port": 443}, {"port": 8000, "endPort": 8009, "protocol": "tcp"}],
    "deniedDomains": ["two.test"],
    "deniedCidrs": ["192.0.2.0/24"],
    "deniedPorts": [{"port": 25}],
}


def in_force(http, sandbox):
    policy = ok(http.get(f"/v1/sandboxes/{sandbox.pod_name}/network"))
    return policy["default"], policy["allow"], policy["deny"]


def test_mode_picks_the_lists_that_apply(sdk, http):
    sandbox = claim(sdk, network={"mode": "allow-all", "egress": LISTS})
    assert sandbox.get_network_policy().to_dict() == {"mode": "allow-all", "egress": LISTS}
    assert in_force(http, sandbox) == ("allow", [], ["two.test", "192.0.2.0/24", "*:25"])

    blocking = {"mode": "block-all", "egress": LISTS}
    assert (
        sandbox.update_network_policy(models.TplSandboxNetworkPolicy.from_dict(blocking)).to_dict()
        == blocking
    )
    allowed = ["*.one.test:443", "*.one.test:8000-8009", "[2600::/16]:443", "[2600::/16]:8000-8009"]
    assert in_force(http, sandbox) == ("deny", allowed, [])


def test_policy_is_answered_in_camel_case_whoever_set_it(sandbox, http):
    at = path(sandbox, "/network")
    assert data(http.get(at)) == {"mode": "allow-all"}
    snake = {"allowed_domains": ["one.test"], "allowed_ports": [{"port": 80, "end_port": 81}]}
    camel = {"allowedDomains": ["one.test"], "allowedPorts": [{"port": 80, "endPort": 81}]}
    assert data(http.put(at, json={"mode": "block-all", "egress": snake}))["egress"] == camel

    ok(
        http.put(
            f"/v1/sandboxes/{sandbox.pod_name}/network", json={"default": "deny", "allow": ["*.two.test"]}
        )
    )
    assert data(http.get(at)) == {"mode": "block-all", "egress": {"allowedDomains": ["*.two.test"]}}


@pytest.mark.parametrize(
    "egress",
    [
        {"allowedPorts": [{"port": 123, "protocol": "udp"}]},
        {"allowedPorts": [{"port": 9, "endPort": 8}]},
        {"allowedDomains": ["one.test"], "allowed_domains": []},
        {"trafficRules": [{"action": "deny"}]},
    ],
)
def test_what_cannot_be_enforced_is_refused(http, egress):
    config = {"network": {"mode": "block-all", "egress": egress}}
    expect_error(http.post("/api/v1/sandboxes", json={"config": config}), 400, "bad_request")


def test_public_url_works_as_given_and_wakes_only_if_asked(sdk, http):
    sandbox = claim(sdk, exposed_ports=[{"port": 3000, "resume": False}])
    sandbox.write_file("index.html", b"hello")
    sandbox.cmd("python3 -m http.server 3000", CmdOptions(wait=False))
    url = sandbox.get_exposed_ports().ports[0].public_url
    assert sdk.sandboxes.get(sandbox.id).exposed_ports[0].public_url == url

    with httpx.Client(trust_env=False, verify=False, timeout=60) as visitor:
        until(lambda: visitor.get(url).text == "hello")
        sdk.sandboxes.pause(sandbox.id)
        assert visitor.get(url).status_code == 503
        assert sandbox.expose_port(3000, resume=True).ports == [ExposedPort(3000, True, url)]
        assert visitor.get(url).text == "hello"

        sandbox.expose_port(4000, resume=False)
        assert [it.port for it in sandbox.unexpose_port(3000).ports] == [4000]
        assert visitor.get(url).status_code == 401
    expect_error(http.delete(path(sandbox, "/exposed-ports/3000")), 404, "not_found")
    sandbox.clear_exposed_ports()
    assert sandbox.get_exposed_ports().ports == []
