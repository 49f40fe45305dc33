"""Credentials that the gateway adds to requests, and that never enter the sandbox."""

import time

import pytest

from tests.provisioning.git_host import GitHost
from tests.support.client import expect_error, ok
from tests.support.waiting import until

SECRET = "s3cret-vALUE-0f-a-credential"
PATH = "/v1/credentials/api"


@pytest.fixture(scope="module")
def site(net):
    return net.web("api.test")


@pytest.fixture
def tenant(new_tenant):
    tenant = new_tenant()
    ok(
        tenant.post(
            "/v1/credentials", json={"name": "api", "value": SECRET, "header": {"host": "API.test:443"}}
        )
    )
    return tenant


def sent(box, site):
    box.out("curl -fsS -o /dev/null https://api.test/")
    return [value for name, value in site.requests[-1]["headers"] if name == "authorization"]


def test_header_follows_its_credential_and_never_enters_the_sandbox(tenant, site):
    box = tenant.create(credential_catalog=["api"])
    assert sent(box, site) == [f"Bearer {SECRET}"]
    assert box.out("env | grep s3cret; ls -A /dev/shm") == ""

    ok(box.put("/network", json={"headers": {"api.test": {"authorization": "own"}}}))
    assert sent(box, site) == ["own"]
    ok(box.put("/network", json={"default": "deny", "allow": ["api.test"]}))
    box.do("pause")
    ok(tenant.patch(PATH, json={"value": "new"}))
    box.do("resume")
    assert sent(box, site) == ["Bearer new"]

    until(lambda: tenant.patch(PATH, json={"expires_at": time.time() + 0.3}).is_success)
    until(lambda: tenant.events(type="credential.withdrawn"))
    assert sent(box, site) == []
    ok(tenant.patch(PATH, json={"expires_at": 0}))
    assert sent(box, site) == ["Bearer new"]
    ok(tenant.delete(PATH))
    assert sent(box, site) == []


def test_header_credential_cannot_be_changed_to_enter_the_sandbox(tenant):
    expect_error(tenant.patch(PATH, json={"value": "a", "variables": {"A": "b"}}), 400)
    body = {"repositories": [{"url": "https://api.test/a.git", "credential": "api"}]}
    assert expect_error(tenant.post("/v1/sandboxes", json=body), 400)["field"] == "repositories.0.credential"


def test_git_clones_with_a_token_that_it_never_sees(net, tenant):
    forge = GitHost(net, "header-git.test", "me", SECRET)
    forge.commit("private/app.git", {"version": "1"})
    header = {"host": "header-git.test", "format": "Basic {basic}"}
    ok(
        tenant.post(
            "/v1/credentials", json={"name": "git", "username": "me", "value": SECRET, "header": header}
        )
    )
    box = tenant.create(credential_catalog=["git"], repositories=[f"{forge.url}/private/app.git"])
    assert box.read("app/version") == b"1"
