"""The pages show accurate details of sandboxes, templates and quotas."""

import pytest

from tests.dashboard.browser import expect
from tests.support.client import ok

pytestmark = pytest.mark.slow

PHONE = {"width": 360, "height": 800}


def definition(ui, term):
    return expect(ui.page.locator(f'.definitions dt:text-is("{term}") + dd'))


async def test_template_shows_latest_build_and_current_tags(open_dashboard, new_tenant):
    def build(name, **body):
        return ok(tenant.post("/v1/templates", json={"name": name, "wait": True, **body}))

    ui = await open_dashboard(tenant := new_tenant(), viewport=PHONE)
    await ui.go("templates")
    build("broken", steps=[{"run": "exit 3"}])
    await expect(ui.row("broken")).to_contain_text("Failed")
    await expect(ui.role("button", "New sandbox from broken")).to_have_count(0)
    build("tagged:v1")
    id = build("tagged:v1")["template_id"]
    await expect(ui.row("tagged")).to_contain_text("Ready")
    assert await ui.page.evaluate("document.documentElement.scrollWidth") <= PHONE["width"]
    await ui.click("New sandbox from tagged")
    await expect(ui.page.get_by_label("Template", exact=True)).to_have_value("tagged:v1")
    await ui.submit("Cancel")
    await ui.go(f"templates/{id}")
    await expect(ui.page.locator("tbody td.main")).to_have_text(["v1", "No longer tagged"])


async def test_custom_policy_and_public_port_are_shown(open_dashboard, new_tenant):
    box = (tenant := new_tenant()).create(previews={"ports": [{"port": 80, "public": True}, 81]})
    ui = await open_dashboard(tenant)
    await ui.go(f"sandboxes/{box.id}/network")
    await definition(ui, "Name").to_have_text("default")
    await definition(ui, "Previews").to_have_text("Public on 80; the others need a token")
    ok(box.put("/network", json={"default": "deny"}))
    await definition(ui, "Name").to_have_text("Custom")


async def test_every_stop_condition_is_shown(open_dashboard, new_tenant):
    ui = await open_dashboard(tenant := new_tenant())
    tenant.create(name="idler", tier="persistent", auto_stop_minutes=20)
    job = tenant.create(name="job", auto_stop_minutes=0, main=["sleep", "600"])
    await expect(ui.row("idler")).to_contain_text("Stops after 20m idle")
    await expect(ui.row("job")).to_contain_text("to delete")
    await ui.go(f"sandboxes/{job.id}")
    await definition(ui, "Stops").to_have_text("when its main command ends")


@pytest.mark.parametrize("width", [360, 900, 1360])
async def test_operator_sees_the_owner_at_every_width(open_dashboard, api, new_tenant, width):
    box = new_tenant(principal="somebody", org="acme").create(name="theirs")
    ui = await open_dashboard(api, viewport={"width": width, "height": 800})
    await expect(ui.row("theirs").get_by_text("acme / somebody").filter(visible=True)).to_have_count(1)
    await ui.go(f"sandboxes/{box.id}/network")
    await expect(ui.page.locator(".heading")).to_contain_text("acme / somebody")


async def test_editing_a_quota_keeps_its_other_limits(open_dashboard, api):
    limits = {"templates": 500, "builds": 8, "pulls": 9, "pool": 0, "image_gb": 300, "max_image_gb": 15}
    ok(api.put("/v1/quotas/org/evals", json=limits))
    ui = await open_dashboard(api)
    await ui.go("usage")
    await ui.click("Edit the quota of evals")
    await ui.submit("Save", {"Templates": "600"})
    await expect(ui.row("evals")).to_contain_text("600")
    [entry] = [it for it in ok(api.get("/v1/quotas")) if it["name"] == "evals"]
    assert entry.items() >= (limits | {"templates": 600}).items()
    ok(api.delete("/v1/quotas/org/evals"))
