"""The limits on templates, builds and images, as part of one tenant's quota."""

import asyncio
from concurrent.futures import ThreadPoolExecutor

import pytest

from sandlot.core.quotas.slots import ConcurrencyLimiter
from sandlot.model.identity import Owner
from tests.support.client import expect_error, ok
from tests.support.registry import OciImage, busybox
from tests.support.waiting import until


def set_quota(site, tenant, **limits):
    name = ok(tenant.get("/v1/me"))["principal"]
    return ok(site.client().put(f"/v1/quotas/principal/{name}", json=limits))


def build(tenant, name, **body):
    return tenant.post("/v1/templates", json={"name": name, "wait": True, **body})


def limit_met(response):
    error = expect_error(response, 429, "quota_exceeded")
    return error["resource"], error["limit"]


def test_the_settings_are_the_default(site):
    default = ok(site.client().get("/v1/quotas"))[0]
    expected = {"templates": 50, "builds": 2, "pulls": 4, "pool": 4, "image_gb": 20, "max_image_gb": 1 / 16}
    assert default.items() >= expected.items()


@pytest.mark.parametrize("field", ["templates", "builds", "pulls", "pool", "image_gb", "max_image_gb"])
def test_a_negative_limit_is_refused_by_name(site, field):
    assert field in expect_error(site.client().put("/v1/quotas/org/none", json={field: -1}), 400)["message"]


def test_template_limits_can_be_changed_for_one_tenant(site, join):
    tenant, other = join(), join()
    set_quota(site, tenant, templates=1, pool=0)
    ok(build(tenant, "first"))
    assert limit_met(build(tenant, "second")) == ("templates", 1)
    assert limit_met(tenant.patch("/v1/templates/first", json={"pool_size": 1})) == ("pool", 0)
    usage = ok(tenant.get("/v1/usage"))
    assert [step["reason"] for step in usage["next_steps"]] == ["templates"]
    for name in "first", "second":
        ok(build(other, name))
    set_quota(site, tenant, builds=0)
    assert limit_met(build(tenant, "second")) == ("builds", 0)
    set_quota(site, tenant, templates=2)
    ok(build(tenant, "second"))


def test_image_limits_come_from_the_principal_then_the_organisation(site, join, small):
    ok(site.client().put("/v1/quotas/org/tight", json={"image_gb": 0.001, "pulls": 0}))
    tenant, pull = join(org="tight"), {"image": small}
    assert limit_met(tenant.post("/v1/images", json=pull)) == ("pulls", 0)
    for limits in {}, {"image_gb": 1, "max_image_gb": 0.001}:
        set_quota(site, tenant, pulls=1, **limits)
        expect_error(tenant.post("/v1/images", json=pull), 413, "image_too_large")
    set_quota(site, tenant, pulls=1, image_gb=1)
    ok(tenant.post("/v1/images", json=pull))
    check = ok(tenant.get("/v1/usage"))["checks"][-1]
    assert (check["resource"], check["limit"]) == ("image_gb", 1) and check["used"] > 0


def test_the_pulls_of_concurrent_creates_are_queued(site, tenant, registry):
    set_quota(site, tenant, pulls=1)
    images = [registry.push(f"task:{n}", OciImage(busybox(), Env=["PATH=/bin", f"TASK={n}"])) for n in (1, 2)]
    with ThreadPoolExecutor() as pool:
        boxes = list(pool.map(lambda image: tenant.create(image=image), images))
    assert [box.out("echo $TASK") for box in boxes] == ["1\n", "2\n"]


def test_a_queued_build_starts_when_an_earlier_one_ends(site, tenant):
    set_quota(site, tenant, builds=1)
    first = ok(build(tenant, "first", wait=False, steps=[{"run": "sleep 600"}]))
    ok(tenant.post("/api/v1/templates", json={"template_id": "second", "spec": {}}))  # this API queues
    [second] = ok(tenant.get("/v1/templates/second/builds"))
    path = f"/v1/templates/second/builds/{second['id']}"
    log = until(lambda: ok(tenant.get(f"{path}/logs"))["entries"])
    assert [entry["message"].partition(":")[0] for entry in log] == ["Queued"]
    ok(tenant.post(f"/v1/templates/first/builds/{first['id']}/cancel"))
    until(lambda: ok(tenant.get(path))["state"] == "ready")


async def test_slots_run_jobs_in_order_and_skip_a_cancelled_one():
    slots, owner, started = ConcurrencyLimiter(), Owner("a"), asyncio.Queue()

    async def job(number):
        async with slots.hold(owner, 2):
            started.put_nowait(number)
            await asyncio.Future()

    jobs = [asyncio.create_task(job(number)) for number in range(5)]
    assert [await started.get(), await started.get()] == [0, 1]
    for number in 2, 0:
        jobs[number].cancel()
    assert await started.get() == 3
    assert started.empty() and slots.count(owner) == 3
    for task in jobs:
        task.cancel()
    await asyncio.wait(jobs)
    assert slots.count(owner) == 0
