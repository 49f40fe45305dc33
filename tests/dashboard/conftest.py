import pytest

from tests.dashboard.browser import DashboardPage, chromium, expect, sign_in_link


@pytest.fixture(scope="session")
async def browser():
    async with chromium() as browser:
        yield browser


@pytest.fixture
async def open_dashboard(browser, api):
    """Open the dashboard in a new browser profile. Any unexpected browser error fails the test."""
    pages = []

    async def open_for(client, *, signed_in=True, **options):
        options = {"viewport": {"width": 1360, "height": 800}, "reduced_motion": "reduce", **options}
        context = await browser.new_context(**options)
        pages.append(ui := DashboardPage(await context.new_page(), str(client.base_url)))
        await ui.page.goto(sign_in_link(client) if signed_in else f"{ui.url}/ui")
        if signed_in:
            await expect(ui.page.locator(".connection")).to_have_text("Live")
        return ui

    yield open_for
    problems = [problem for ui in pages for problem in ui.problems()]
    for ui in pages:
        await ui.page.context.close()
    assert problems == []
