"""The sandbox list, and the template, key and usage pages."""

import re

import pytest

from tests.dashboard.browser import XSS_PAYLOAD, expect
from tests.support.client import expect_error, ok

pytestmark = [pytest.mark.slow, pytest.mark.timeout(600)]  # the first test installs Chromium


async def test_table_follows_events_and_acts(open_dashboard, api, new_tenant):
    ui = await open_dashboard(api)
    await ui.wait_until_loaded()
    box = new_tenant(principal=XSS_PAYLOAD).create(
        name="watched", labels={"a": XSS_PAYLOAD}, hard_ttl_seconds=7000
    )
    row = ui.row("watched")
    await expect(row.locator(".chip")).to_have_text(f"a={XSS_PAYLOAD}")
    await expect(row).to_contain_text(f"Running{XSS_PAYLOAD}base")
    await expect(row).to_contain_text(f"{box.created['isolation']}1h 5")
    box.do("pause")
    await expect(row).to_contain_text("Paused")
    for action, state in ("Resume", "running"), ("Stop", "stopped"), ("Start", "running"):
        await ui.click(f"{action} watched")
        await expect(row).to_contain_text(state.title())
        assert box.info()["state"] == state
    await ui.click("Delete watched")
    await ui.submit("Cancel")
    await ui.click("Delete watched")
    assert box.info()["state"] == "running"
    await ui.submit("Delete")
    await expect(row).to_have_count(0)
    expect_error(box.get(), 404)
    assert len([url for url in ui.urls if "/v1/sandboxes?" in url]) == 1


async def test_create_fork_and_bulk_delete(open_dashboard, new_tenant):
    ui = await open_dashboard(tenant := new_tenant())
    ui.expected_errors += ["400", "404"]  # the invalid name, and a read that races with a delete
    await ui.expect_text("No sandboxes yet")
    await ui.role("button", "New sandbox").first.click()
    await ui.page.get_by_text("Network, labels and environment").click()
    await ui.submit(
        "Create",
        {"Name": "Not Valid", "Memory (MiB)": "256", "Labels": "a=b=c", "Environment variables": "X=1"},
    )
    await expect(ui.page.get_by_label("Name", exact=True)).to_have_attribute("aria-invalid", "true")
    assert await ui.accessibility_violations() == []
    await ui.submit("Create", {"Name": "made"})
    await expect(ui.page.locator("h1")).to_have_text("made Running")
    made = ok(tenant.get("/v1/sandboxes/made"))
    assert (made["memory_mb"], made["labels"]) == (256, {"a": "b=c"})
    assert ok(tenant.post("/v1/sandboxes/made/exec", json={"command": "echo $X"}))["stdout"] == "1\n"
    await ui.click("Deadline")
    await ui.page.get_by_label("Action", exact=True).select_option("pause")
    await ui.page.get_by_label("Time from now").fill("48")
    await ui.page.keyboard.press("Enter")
    await ui.expect_text("will be deleted before then")
    await ui.page.get_by_label("Action", exact=True).select_option("delete")
    await ui.submit("Set", {"Time from now": "3"})
    await ui.expect_text(re.compile(r"^(3h|2h 59m)$"))
    await ui.click("Fork")
    await ui.submit("Fork", {"Name of the copy": "made-too"})
    await expect(ui.page.locator("h1")).to_have_text("made-too Running")

    spared = tenant.create(name="spared")
    await ui.go("sandboxes")
    await expect(ui.row("spared")).to_be_visible()
    await ui.role("checkbox", "Select this page").check()
    await ui.role("searchbox").fill("made")
    await ui.expect_text("2 sandboxes selected")
    await ui.click("Delete")
    await ui.submit("Delete")
    await ui.expect_text("No sandbox matches")
    assert tenant.ids() == [spared.id]


async def test_large_list_is_paginated_sorted_and_filtered(open_dashboard, api, box):
    """The rows are copies of one real sandbox's record."""
    overrides = {"watched_limits": ["disk_gb"], "state": "stopped"}
    copies = [box.created | overrides | {"id": f"sb-{n}", "name": f"box-{n}"} for n in range(1200)]

    async def respond(route):
        second_page = "cursor" in route.request.url
        await route.fulfill(
            json=copies[1000:] if second_page else copies[:1000],
            headers={} if second_page else {"X-Next-Cursor": "on"},
        )

    ui = await open_dashboard(api)
    await ui.page.route(re.compile(r"/v1/sandboxes\?"), respond)
    await ui.page.reload()
    await ui.expect_text(re.compile("^1.100 of 1,200"))
    await expect(ui.page.locator("tbody tr")).to_have_count(100)
    await expect(ui.role("img", "Enforced by polling: disk_gb")).to_have_count(100)
    await ui.click("Name")
    await ui.click("Next page")
    await expect(ui.page.locator("tbody a").first).to_have_text("box-100")
    await ui.role("searchbox").fill("box-1199")
    await expect(ui.page.locator("tbody a")).to_have_text(["box-1199"])


async def test_reconnects_after_a_server_restart(open_dashboard, start_server):
    server = start_server()
    box = server.client().create(name="before")
    ui = await open_dashboard(server.client())
    ui.expected_errors.append("net::ERR_")
    await ui.go(f"sandboxes/{box.id}/terminal")
    await ui.expect_text("user@")
    await ui.page.keyboard.type("kept=$((6*7)); echo set-$kept\n")
    await ui.expect_text("set-42")
    server.kill()
    await ui.expect_text("what you see may be out of date")
    server.start()
    server.client().create(name="after")
    await expect(ui.page.locator(".connection")).to_have_text("Live")
    await expect(ui.page.locator(".console .status")).to_have_text("Connected")
    await ui.page.keyboard.type("echo still-$kept\n")
    await ui.expect_text("still-42")
    await ui.go("sandboxes")
    await expect(ui.page.locator("tbody a")).to_have_text(["after", "before"])


async def test_template_is_built_pooled_and_deleted(open_dashboard, api):
    ui = await open_dashboard(api)
    await ui.go("templates")
    await expect(ui.role("table", "Warm pools")).to_contain_text("base")
    await ui.click("Build a template")
    await ui.submit("Build", {"Name": "from-ui", "Dockerfile": 'FROM base\nRUN echo "<b>$((6*7))</b>"'})
    await expect(ui.role("log")).to_contain_text("<b>42</b>")
    await expect(ui.role("table", "Builds")).to_contain_text("Ready")
    assert await ui.accessibility_violations() == []
    await ui.click("Edit")
    await ui.submit("Save", {"Description": XSS_PAYLOAD, "Warm sandboxes": "1"})
    await ui.expect_text(XSS_PAYLOAD)
    assert ok(api.get("/v1/templates/from-ui"))["pool"]["size"] == 1
    await ui.click("Delete")
    await ui.submit("Delete")
    await expect(ui.page.locator("h1")).to_have_text("Templates")
    expect_error(api.get("/v1/templates/from-ui"), 404)


async def test_key_is_created_given_a_quota_and_revoked(open_dashboard, server, api):
    ui = await open_dashboard(api)
    await ui.go("keys")
    await ui.click("New key")
    await ui.role("dialog").get_by_label("Open terminals").uncheck()
    await ui.submit("Create", {"Principal": "a/b?#%", "Note": XSS_PAYLOAD})
    tenant = server.client(await ui.role("dialog", "Copy the key now").locator("code").inner_text())
    assert ok(tenant.get("/v1/me"))["scopes"] == ["exec:sandbox", "read:sandbox", "write:sandbox"]
    await ui.submit("Done")
    await ui.role("link", "a/b?#%").click()
    await ui.click("Set quota")
    await ui.submit("Save", {"Ephemeral sandboxes": "1"})
    await expect(ui.row("Ephemeral sandboxes")).to_contain_text("0 of 1")
    tenant.create()
    await ui.expect_text("You have 1 of 1 ephemeral sandboxes")
    await ui.go("usage")
    await ui.click("Remove the quota of a/b?#%")
    await ui.submit("Remove")
    await expect(ui.role("table", "Quotas")).not_to_contain_text("a/b")
    await ui.go("keys")
    await ui.row("a/b?#%").filter(has_text=XSS_PAYLOAD).get_by_role("button").click()
    await ui.submit("Revoke")
    await expect(ui.row("a/b?#%")).to_have_count(0)
    expect_error(tenant.get("/v1/me"), 401)


async def test_create_use_and_delete_with_only_the_keyboard(open_dashboard, new_tenant):
    ui = await open_dashboard(tenant := new_tenant())
    keys = ui.page.keyboard

    async def press(locator):
        await ui.tab_to(locator)
        await keys.press("Enter")

    await press(ui.role("button", "New sandbox").first)
    await expect(ui.page.get_by_label("Name", exact=True)).to_be_focused()
    await keys.type("typed\n")
    await expect(ui.page.locator("h1")).to_have_text("typed Running")
    await press(ui.role("link", "Terminal"))
    await ui.expect_text("user@")
    await keys.type("echo $((6*7))-keys\n")
    await ui.expect_text("42-keys")
    await keys.press("Control+F6")
    await keys.press("Shift+Tab")
    await expect(ui.role("link", "Network")).to_be_focused()
    await ui.go("sandboxes")
    await expect(ui.row("typed")).to_be_visible()
    await keys.press("/")
    await expect(ui.role("searchbox")).to_be_focused()
    await press(ui.role("button", "Pause typed"))
    await expect(ui.role("button", "Resume typed")).to_be_focused()
    await press(ui.role("button", "Delete typed"))
    await expect(ui.role("button", "Cancel")).to_be_focused()
    await press(ui.role("button", "Delete"))
    await ui.expect_text("No sandboxes yet")
    assert tenant.ids() == []


@pytest.mark.parametrize(("theme", "width"), [("light", 1360), ("dark", 360)])
async def test_every_page_is_accessible_and_fits(open_dashboard, api, new_tenant, theme, width):
    box = new_tenant(principal="p" * 200).create(name="n" * 63, labels={"l" * 100: "v" * 500})
    box.write("f" * 200, b"x")
    box.spawn("echo out; echo err >&2")
    ui = await open_dashboard(api, color_scheme=theme, viewport={"width": width, "height": 800})
    tabs = [f"sandboxes/{box.id}/{tab}" for tab in ("overview", "terminal", "files", "logs", "network")]
    for address in "sandboxes", *tabs, "templates", "keys", "usage", f"usage?principal={'p' * 200}":
        await ui.go(address)
        assert await ui.accessibility_violations() == [], address
        assert await ui.page.evaluate("document.documentElement.scrollWidth") <= width, address
        clipped = "all => all.filter(it => it.scrollWidth > it.clientWidth).map(it => it.textContent)"
        assert await ui.page.locator(".table").evaluate_all(clipped) == [], address


async def test_theme_follows_the_system_until_one_is_chosen(open_dashboard, api):
    ui = await open_dashboard(api, color_scheme="dark")
    body = expect(ui.page.locator("body"))
    await body.to_have_css("background-color", "rgb(18, 18, 17)")
    await ui.click("Theme: system")
    await ui.page.reload()
    await body.to_have_css("background-color", "rgb(248, 247, 245)")
