import pytest

from tests.support.client import ok


@pytest.fixture
def tenant(api, new_tenant):
    """A tenant with quota for many sandboxes. What it stored is deleted after the test."""
    client = new_tenant(org="storage")
    ok(api.put("/v1/quotas/org/storage", json={"ephemeral": 20, "disk_gb": 200}))
    yield client
    for id in client.ids():
        ok(client.delete(f"/v1/sandboxes/{id}"))
    for kind in "snapshots", "volumes":
        for each in ok(client.get(f"/v1/{kind}")):
            ok(client.delete(f"/v1/{kind}/{each['id']}"))
    ok(api.delete("/v1/quotas/org/storage"))
