import pytest

from tests.dashboard.browser import expect, sign_in_link
from tests.support.client import expect_error, ok

pytestmark = [pytest.mark.slow, pytest.mark.timeout(600)]  # the first installs Chromium


async def test_typed_key_is_traded_for_a_token_that_signing_out_voids(visit, server, api):
    ui = await visit(api, signed_in=False)
    ui.expected_errors.append("401")
    assert await ui.accessibility_violations() == []
    for key, answer in [
        ("e2b_wrong", "This key is unknown"),
        ("ключ", "only ASCII"),
        (api.new_key(scopes=["exec:sandbox"]), "needs a key with the scope read:sandbox"),
        (api.key, "Sees every tenant"),
    ]:
        await ui.page.get_by_label("API key").fill(key)
        await ui.page.keyboard.press("Enter")
        await ui.expect_text(answer)
    kept = await ui.page.evaluate("({...localStorage, ...sessionStorage})")
    assert api.key not in str([kept, ui.urls])
    assert await ui.page.context.cookies() == []
    await ui.page.reload()
    await ui.click("Sign out")
    await ui.expect_text("Sign in to Sandlot")
    expect_error(server.client(kept["sandlot.token"]).get("/v1/me"), 401)


async def test_link_works_once_and_leaves_the_address(visit, api):
    link = sign_in_link(api)
    first, second = [await visit(api, signed_in=False) for _ in range(2)]
    second.expected_errors.append("401")
    for ui, answer in (first, "Sees every tenant"), (second, "already used"):
        await ui.page.goto(link)
        await ui.expect_text(answer)
        assert ui.page.url == f"{ui.url}/ui/"


async def test_anothers_link_replaces_a_sign_in_only_if_the_user_agrees(visit, api, new_tenant):
    ui, other = await visit(api), new_tenant(principal="stranger")
    for choice, shown in ("Cancel", "Sees every tenant"), ("Sign in", "stranger"):
        await ui.page.goto(sign_in_link(other))
        await ui.role("dialog", "Sign in as stranger?").get_by_role("button", name=choice).click()
        await expect(ui.role("navigation", "Sections")).to_be_visible()
        await ui.expect_text(shown)


async def test_key_is_offered_only_what_it_may_do_until_it_is_revoked(visit, server, api, new_tenant):
    box = new_tenant(principal="reader").create(name="own")
    box.write("note", b"x")
    api.create(name="not-theirs")
    key = ok(api.post("/v1/keys", json={"principal": "reader", "scopes": ["read:sandbox"]}))
    ui = await visit(server.client(key["key"]))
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
    await ui.expect_text("There is no such page")

    ui.expected_errors.append("401")
    ok(api.delete(f"/v1/keys/{key['id']}"))
    await ui.expect_text("its key was revoked")
