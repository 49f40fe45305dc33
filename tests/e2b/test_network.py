"""Network rules, tested on the fake internet."""

import json

import pytest

from tests.e2b import protocol
from tests.e2b.protocol import expect_error
from tests.support.client import ok
from tests.support.fake_internet import fake_internet
from tests.support.server import running_server

pytestmark = pytest.mark.slow

ALL = "0.0.0.0/0"


@pytest.fixture(scope="module")
def net():
    with fake_internet() as net, net.machine.entered():
        yield net


@pytest.fixture(scope="module")
def server(net):
    with running_server(net.wrapper(), pool_size=1) as server:
        yield server


@pytest.fixture(scope="module")
def sites(net):
    return net.web("a.site.test"), net.web("b.test")


def reached(sandbox, hosts):
    line = "; ".join(f"curl -fsm 20 -o /dev/null http://{host} && echo {host}" for host in hosts)
    return sandbox.out(f"{line}; true").split()


def test_rules_at_create_and_replaced_later(create, sites):
    a, b = sites
    hosts = [a.name, a.address, b.name, b.address]
    sandbox = create(allow_internet_access=False)
    assert (reached(sandbox, hosts), sandbox.info()["allowInternetAccess"]) == ([], False)
    for rules, expected in [
        ({}, hosts),
        ({"denyOut": [ALL]}, []),
        ({"denyOut": [a.address]}, hosts[2:]),
        ({"denyOut": [a.address], "allowOut": [a.address]}, hosts),
        ({"denyOut": [ALL], "allowOut": ["*.site.test"]}, [a.name]),
        ({"allowOut": [a.name]}, hosts),
    ]:
        assert sandbox.client.put(f"{sandbox.path}/network", json=rules).status_code == 204
        assert reached(sandbox, hosts) == expected, rules
        assert sandbox.info()["network"] == {
            "allowPublicTraffic": True,
            "exposeLocalhostPorts": True,
            **rules,
        }
    by_address = create(network={"denyOut": [ALL], "allowOut": [f"{b.address}/32"]})
    assert reached(by_address, [a.address, b.address]) == [b.address]


def test_a_rule_adds_headers_and_secrets_that_are_never_shown(server, tenant, new_tenant, create, sites):
    a, b = sites
    ok(tenant.post("/v1/credentials", json={"name": "key", "value": "hunter2"}))
    headers = {"X-Plain": "plain-value", "Authorization": "Bearer ${e2b.secrets.key}"}
    network = {"rules": {a.name: [{"transform": {"headers": headers}}]}}
    sandbox = create(network=network)
    shown = sandbox.info()["network"]["rules"]
    assert shown == {a.name: [{"transform": {"headers": dict.fromkeys(headers, "[hidden]")}}]}
    ok(tenant.put(f"{sandbox.path}/network", json={"rules": shown}))
    seen, unseen = (dict(json.loads(sandbox.out(f"curl -fs https://{it.name}"))["headers"]) for it in (a, b))
    assert (seen["x-plain"], seen["authorization"]) == ("plain-value", "Bearer hunter2")
    assert "authorization" not in unseen
    expect_error(new_tenant().post("/v2/sandboxes", json={"network": network}), 400)


def test_the_operators_default_policy_holds_unless_asked_otherwise(server, api, sites):
    a, b = sites
    ok(api.put("/v1/policies/default", json={"default": "deny"}))
    try:
        sandbox = protocol.create(server, api, network={"allowOut": [a.name]})
        assert reached(sandbox, [a.name, b.name]) == [a.name]
    finally:
        ok(api.delete("/v1/policies/default"))
