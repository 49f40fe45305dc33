import pytest

from tests.sandbox0.vendor import APIError, claim, data, expect_error, models
from tests.support.client import ok
from tests.support.registry import OciImage, busybox, running_registry

ROOT = "/api/v1/templates"
SPEC = {
    "description": "Small",
    "displayName": "Ünï",
    "tags": ["one"],
    "mainContainer": {"image": "base", "resources": {"cpu": "500m", "memory": "0.25Gi"}},
    "envVars": {"FROM_TEMPLATE": "$yes"},
    "network": {"mode": "block-all", "egress": {"allowedDomains": ["one.test"]}},
    "pool": {"minIdle": 0, "maxIdle": 2},
    "lifecycle": {"defaultTTL": 600},
}


def create(sdk, name, spec):
    return sdk.create_template(models.TemplateCreateRequest.from_dict({"template_id": name, "spec": spec}))


def test_template_is_made_claimed_changed_and_deleted(sdk, http):
    made = create(sdk, "small", SPEC)
    expected = models.SandboxTemplateSpec.from_dict(SPEC)
    assert (made.scope, made.spec) == ("team", expected)
    sandbox = claim(sdk, "small")
    assert sandbox.cmd("printenv FROM_TEMPLATE").output_raw == "$yes\n"
    assert sandbox.get_network_policy().egress.allowed_domains == ["one.test"]
    detail = sdk.sandboxes.get(sandbox.id)
    assert (detail.template_id, round((detail.expires_at - detail.created_at).total_seconds())) == (
        "small",
        600,
    )
    native = ok(http.get(f"/v1/sandboxes/{sandbox.pod_name}"))
    assert (native["cpu"], native["memory_mb"]) == (0.5, 256)
    assert sdk.get_template("small").spec == expected
    expect_error(http.post(ROOT, json={"template_id": "small", "spec": {}}), 409, "conflict")

    sdk.update_template("small", models.TemplateUpdateRequest.from_dict({"spec": {"envVars": {"NEW": "1"}}}))
    assert claim(sdk, "small").cmd("printenv FROM_TEMPLATE NEW").output_raw == "1\n"
    assert [it.template_id for it in sdk.list_templates()] == ["default", "small"]
    sdk.delete_template("small")
    expect_error(http.get(f"{ROOT}/small"), 404, "not_found")


def test_default_is_built_in_and_native_templates_show(sdk, http):
    assert sdk.get_template("default").scope == "public"
    expect_error(http.delete(f"{ROOT}/default"), 403, "forbidden")
    ok(http.post("/v1/templates", json={"name": "native", "memory_mb": 128, "wait": True}))
    assert sdk.get_template("native").spec.main_container.resources.memory == "128Mi"
    assert claim(sdk, "native").template == "native"


def test_what_a_template_cannot_do_is_refused(http):
    for spec, named in [
        ({"sidecars": [{}]}, "sidecars"),
        ({"public": True}, "public"),
        ({"lifecycle": {"maxTTL": 5}}, "maxTTL"),
        ({"pool": {"minIdle": 2, "maxIdle": 1}}, "maxIdle"),
        ({"mainContainer": {"resources": {"memory": "lots"}}}, "memory"),
        ({"mainContainer": {"securityContext": {"runAsUser": 5}}}, "securityContext"),
    ]:
        error = expect_error(http.post(ROOT, json={"template_id": "bad", "spec": spec}), 400, "bad_request")
        assert named in error["message"]
    assert data(http.get(ROOT))["count"] == 1


@pytest.mark.slow
def test_template_of_an_image(start_server, connect):
    with running_registry() as registry:
        image = registry.push("small:1", OciImage(busybox(), Env=["PATH=/bin"]))
        sdk = connect(start_server(registries_insecure=registry.address).client())
        for name, reference in ("present", image), ("absent", f"{registry.address}/absent:1"):
            create(sdk, name, {"mainContainer": {"image": reference, "resources": {}}})
        assert claim(sdk, "present").cmd("sh -c pwd").output_raw == "/workspace\n"
        with pytest.raises(APIError, match="could not be built"):
            claim(sdk, "absent")
        assert sdk.get_template("absent").status.conditions[0].status == "False"
