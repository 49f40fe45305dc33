"""Drives the dashboard in real Chromium with Playwright. The browser can resolve only loopback names."""

import importlib
import shutil
import sys
from contextlib import asynccontextmanager
from functools import cache

from tests.support.client import ok
from tests.support.packages import ensure_installed
from tests.support.vendors import node_packages, python_packages
from tests.support.waiting import TIMEOUT

XSS_PAYLOAD = """<img src=x onerror="alert(1)"><script>alert(2)</script>&amp;'"""

_FLAGS = [
    "--disable-gpu",
    "--disable-quic",
    "--no-first-run",
    "--no-proxy-server",
    "--disable-background-networking",
    "--disable-component-update",
    "--disable-sync",
    "--host-resolver-rules=MAP * ~NOTFOUND, EXCLUDE 127.0.0.1, EXCLUDE *.localhost",
]


@cache
def _playwright():
    sys.path.append(str(python_packages("playwright==1.65.2")))
    module = importlib.import_module("playwright.async_api")
    module.expect.set_options(timeout=TIMEOUT * 1000)
    return module


@cache
def _axe():
    return (node_packages("axe-core@4.14.1") / "node_modules/axe-core/axe.min.js").read_text()


def expect(subject):
    return _playwright().expect(subject)


@asynccontextmanager
async def chromium():
    ensure_installed(chromium="chromium")
    async with _playwright().async_playwright() as driver:
        browser = await driver.chromium.launch(executable_path=shutil.which("chromium"), args=_FLAGS)
        try:
            yield browser
        finally:
            await browser.close()


def sign_in_link(client):
    ticket = ok(client.post("/v1/tickets", json={"method": "POST", "url": "/v1/sign-ins"}))["ticket"]
    return f"{client.base_url}/ui/#ticket={ticket}"


class DashboardPage:
    """A browser page that records console errors, alerts, and requests to other origins."""

    def __init__(self, page, url):
        self.page = page
        self.url = url
        self.urls = []
        self.expected_errors = []  # substrings of the console errors that a test expects
        self._errors = []
        page.set_default_timeout(TIMEOUT * 1000)
        page.on("request", lambda request: self.urls.append(request.url))
        page.on("websocket", lambda socket: self.urls.append(socket.url.replace("ws", "http", 1)))
        page.on("pageerror", lambda error: self._errors.append(f"{error} {error.stack}"))
        page.on("dialog", lambda dialog: self._errors.append(f"dialog: {dialog.message}") or dialog.dismiss())
        page.on("console", lambda it: it.type == "error" and self._errors.append(f"{it.text} {it.location}"))

    def problems(self):
        errors = [error for error in self._errors if not any(part in error for part in self.expected_errors)]
        return errors + [url for url in self.urls if not url.startswith(f"{self.url}/")]

    async def go(self, address):
        await self.page.goto(f"{self.url}/ui/#/{address}")

    def role(self, role, name=None):
        return self.page.get_by_role(role, name=name, exact=True)

    def row(self, text):
        return self.page.locator("tbody tr").filter(has_text=text)

    async def click(self, name):
        await self.role("button", name).click()

    async def expect_text(self, text):
        await expect(self.page.get_by_text(text).first).to_be_visible()

    async def submit(self, action, values=None):
        """Fill the open dialog's fields, by their labels, and press its button."""
        dialog = self.role("dialog")
        for label, value in (values or {}).items():
            await dialog.get_by_label(label, exact=True).fill(value)
        await dialog.get_by_role("button", name=action, exact=True).click()

    async def tab_to(self, locator):
        await expect(locator).to_be_visible()
        for _ in range(60):
            if await locator.evaluate("it => it === document.activeElement"):
                return
            await self.page.keyboard.press("Tab")
        raise AssertionError(f"Tab never reaches {locator}")

    async def wait_until_loaded(self):
        await expect(self.page.locator(".skeleton")).to_have_count(0)

    async def accessibility_violations(self):
        """Return axe-core's violations of WCAG 2.2 AA and of its own best practices."""
        await self.wait_until_loaded()
        if not await self.page.evaluate("'axe' in window"):
            await self.page.evaluate(_axe())
        options = {
            "resultTypes": ["violations"],
            "preload": False,
            "rules": {"target-size": {"enabled": True}},
        }
        found = await self.page.evaluate("async it => (await axe.run(it)).violations", options)
        return [(it["id"], node["html"], node["failureSummary"]) for it in found for node in it["nodes"]]
