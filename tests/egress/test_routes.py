import pytest

from tests.egress.probes import curl
from tests.support.client import expect_error, ok
from tests.support.fake_internet import PRIVATE


@pytest.mark.parametrize(
    ("network", "field"),
    [
        ({"default": "block"}, "network.default"),
        ({"alow": []}, "network.alow"),
        ({"allow": ["https://example.test/"]}, "network.allow"),
        ({"deny": ["example.test:0"]}, "network.deny"),
        ({"deny": ["a.test"] * 513}, "network.deny"),
        ({"dns": ["resolver.test"]}, "network.dns"),
        ({"headers": {"*.example.test": {"A": "s3cret"}}}, "network.headers"),
        ({"headers": {"example.test": {"Host": "s3cret"}}}, "network.headers"),
        ({"headers": {"example.test": {"A": "s3cret\r\nB: c"}}}, "network.headers"),
        ({"headers": {"example.test": {"A": "s3cret", "a": "s3cret"}}}, "network.headers"),
    ],
)
def test_bad_input_names_its_field(api, network, field):
    error = expect_error(api.post("/v1/sandboxes", json={"network": network}), 400)
    assert error["field"] == field
    assert "s3cret" not in str(error)


def test_a_tenant_is_told_of_a_rule_that_would_do_nothing(new_tenant):
    box = new_tenant().create(network={"default": "deny", "allow": [f"{PRIVATE}250"]})  # in egress_open
    before = ok(box.get("/network"))
    expect_error(
        box.put("/network", json={"default": "deny", "allow": [f"{PRIVATE}9"]}), 403, "private_address"
    )
    expect_error(box.put("/network", json={"dns": [f"{PRIVATE}9"]}), 403, "private_address")
    assert expect_error(box.put("/network", json={"allow": ["a.test"]}), 400)["field"] == "network.default"
    assert ok(box.get("/network")) == before == box.info()["network"]
    expect_error(new_tenant().get(f"{box.path}/network"), 404)
    expect_error(new_tenant().put(f"{box.path}/network", json={}), 404)


def test_named_policies(api, new_tenant, site, other):
    tenant, strict = new_tenant(), {"default": "deny", "allow": ["site.test:80"], "label": "Strict"}
    expect_error(tenant.put("/v1/policies/strict", json=strict), 403)
    ok(api.put("/v1/policies/strict", json=strict))
    listed = {policy["name"]: policy for policy in ok(tenant.get("/v1/policies"))}
    assert (listed["default"]["is_default"], listed["strict"]["network_egress_fqdns"]) == (
        True,
        ["site.test"],
    )
    assert "'strict'" in expect_error(tenant.post("/v1/sandboxes", json={"policy": "strikt"}), 400)["message"]

    box = tenant.create(policy="strict")
    expect_error(tenant.delete("/v1/policies/strict"), 403)
    ok(api.delete("/v1/policies/strict"))
    expect_error(api.delete("/v1/policies/strict"), 404, "policy_not_found")
    assert (curl(box, "http://site.test/")[0], curl(box, "http://other.test/")[0]) == (200, 0)

    ok(api.put("/v1/policies/default", json={"default": "deny"}))
    try:
        assert tenant.create().created["network"]["default"] == "deny"
    finally:
        ok(api.delete("/v1/policies/default"))
    assert tenant.create().created["network"]["default"] == "allow"


@pytest.mark.parametrize("rest", ["pause", "stop"])
def test_a_change_while_paused_or_stopped_applies_on_resume(box, site, rest):
    box.do(rest)
    ok(box.put("/network", json={"default": "deny"}))
    box.do("start")
    assert curl(box, f"http://{site.address}/")[0] == 403
