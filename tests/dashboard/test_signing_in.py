import pytest

from tests.dashboard.browser import expect, sign_in_link
from tests.support.client import expect_error, ok

pytestmark = [pytest.mark.slow, pytest.mark.timeout(600)]  # the first test installs Chromium


async def test_key_is_exchanged_for_a_token_that_sign_out_revokes(open_dashboard, server, api):
    ui = await open_dashboard(api, signed_in=False)
    ui.expected_errors.append("401")
    assert await ui.accessibility_violations() == []
    for key, message in [
        ("e2b_wrong", "This key is unknown"),
        ("ключ", "only ASCII"),
        (api.new_key(scopes=["exec:sandbox"]), "needs a key with the scope read:sandbox"),
        (api.key, "Sees every tenant"),
    ]:
        await ui.page.get_by_label("API key").fill(key)
        await ui.page.keyboard.press("Enter")
        await ui.expect_text(message)
    stored = await ui.page.evaluate("({...localStorage, ...sessionStorage})")
    assert api.key not in str([stored, ui.urls])
    assert await ui.page.context.cookies() == []
    await ui.page.reload()
    await ui.click("Sign out")
    await ui.expect_text("Sign in to Sandlot")
    expect_error(server.client(stored["sandlot.token"]).get("/v1/me"), 401)


async def test_link_works_once_and_is_removed_from_the_url(open_dashboard, api):
    link = sign_in_link(api)
    first, second = [await open_dashboard(api, signed_in=False) for _ in range(2)]
    second.expected_errors.append("401")
    for ui, message in (first, "Sees every tenant"), (second, "already used"):
        await ui.page.goto(link)
        await ui.expect_text(message)
        assert ui.page.url == f"{ui.url}/ui/"


async def test_another_users_link_needs_confirmation(open_dashboard, api, new_tenant):
    ui, other = await open_dashboard(api), new_tenant(principal="stranger")
    for choice, shown in ("Cancel", "Sees every tenant"), ("Sign in", "stranger"):
        await ui.page.goto(sign_in_link(other))
        await ui.role("dialog", "Sign in as stranger?").get_by_role("button", name=choice).click()
        await expect(ui.role("navigation", "Sections")).to_be_visible()
        await ui.expect_text(shown)


async def test_read_only_key_sees_no_actions_and_is_signed_out_when_revoked(
    open_dashboard, server, api, new_tenant
):
    box = new_tenant(principal="reader").create(name="own")
    box.write("note", b"x")
    api.create(name="not-theirs")
    key = ok(api.post("/v1/keys", json={"principal": "reader", "scopes": ["read:sandbox"]}))
    ui = await open_dashboard(server.client(key["key"]))
    await expect(ui.page.locator("tbody a")).to_have_text(["own"])
    await expect(ui.role("navigation", "Sections").get_by_role("link")).to_have_text(
        ["Sandboxes", "Templates", "Usage"]
    )
    await expect(ui.page.locator("main :is(.button, [type=checkbox]):visible")).to_have_count(0)
    await ui.go(f"sandboxes/{box.id}/files")
    await expect(ui.role("navigation", "Sandbox").get_by_role("link")).to_have_text(
        ["Overview", "Files", "Network"]
    )
    await ui.expect_text("note")
    offered = await ui.page.locator("main .button:visible").evaluate_all("all => all.map(it => it.ariaLabel)")
    assert offered == ["Refresh", "Download note"]
    await ui.go("keys")
    await ui.expect_text("Page not found")

    ui.expected_errors.append("401")
    ok(api.delete(f"/v1/keys/{key['id']}"))
    await ui.expect_text("its key was revoked")
