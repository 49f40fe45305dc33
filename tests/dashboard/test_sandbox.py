"""The sandbox detail page."""

import hashlib
import random
import re

import pytest

from tests.dashboard.browser import XSS_PAYLOAD, expect
from tests.support.client import ok
from tests.support.waiting import until

pytestmark = [pytest.mark.slow, pytest.mark.timeout(600)]  # the first test installs Chromium


async def test_terminal_resizes_reattaches_and_exits(open_dashboard, api, box):
    ui = await open_dashboard(api)
    await ui.go(f"sandboxes/{box.id}/terminal")
    await ui.expect_text("user@")
    await ui.page.keyboard.type("mark=é$((6*7)); printf '\\e[38;2;1;2;3m<i>%s</i>\\e[0m\\n' $mark\n")
    await expect(ui.page.get_by_text("<i>é42</i>")).to_have_css("color", "rgb(1, 2, 3)")
    size = ["sh", "-c", "stty size < /dev/pts/0"]
    wide = box.out(size).split()[1]
    await ui.page.set_viewport_size({"width": 800, "height": 600})
    until(lambda: int(box.out(size).split()[1]) < int(wide))
    await ui.page.reload()
    await ui.expect_text("<i>é42</i>")
    await ui.page.keyboard.type("exit ${mark#é}\n")
    await ui.expect_text("Exited with code 42")
    await ui.click("New shell")
    await ui.expect_text("Connected")
    await ui.page.keyboard.type('echo "new-[$mark]"\n')
    await ui.expect_text("new-[]")


async def test_open_terminal_does_not_wake_a_stopped_sandbox(open_dashboard, api):
    box = api.create(auto_resume=True)
    ui = await open_dashboard(api)
    ui.expected_errors.append("net::ERR_")
    await ui.page.route(re.compile("/v1/events"), lambda route: route.abort())  # hide the stop event
    await ui.go(f"sandboxes/{box.id}/terminal")
    await ui.page.reload()
    await ui.expect_text("user@")
    box.do("stop")
    for _ in range(2):  # wait for two reconnect attempts
        await ui.page.wait_for_event("response", lambda it: it.url.endswith(box.id))
    assert box.info()["state"] == "stopped"


async def test_files_upload_and_download_and_names_are_escaped(open_dashboard, api, box, tmp_path):
    name, content = "<img src=x onerror=alert(1)> é+%#?&.html", b"<script>alert(1)</script>"
    box.out(
        "ln -s /etc link; touch $'a\\u202egpj.exe'; sudo install -m 600 /etc/passwd private",
        env={"LC_ALL": "C.UTF-8"},
    )
    ui = await open_dashboard(api)
    await ui.go(f"sandboxes/{box.id}/files")
    await ui.expect_text("a\\u202egpj.exe")
    ui.expected_errors.append("403")
    await ui.click("Download private")
    await expect(ui.page.locator(".toast.bad")).to_contain_text(re.compile("permission", re.I))
    await ui.click("New folder")
    await ui.submit("Create", {"Name": "<b>#1"})
    await ui.role("link", "<b>#1").click()
    await ui.expect_text("This folder is empty")
    picker = ui.page.locator("[type=file]")
    await picker.set_input_files({"name": name, "mimeType": "text/html", "buffer": b"old"})
    await expect(ui.row(name)).to_contain_text("3 B")
    await picker.set_input_files({"name": name, "mimeType": "text/html", "buffer": content})
    await ui.submit("Replace")
    await expect(ui.row(name)).to_contain_text("25 B")
    assert box.read(f"<b>#1/{name}") == content
    async with ui.page.expect_download() as started:
        await ui.click(f"Download {name}")
    await (await started.value).save_as(tmp_path / "got")
    assert (tmp_path / "got").read_bytes() == content
    await ui.click(f"Delete {name}")
    await ui.submit("Delete")
    await ui.expect_text("This folder is empty")
    await ui.role("link", "workspace").click()
    await ui.click("Follow link")
    await ui.expect_text("bash.bashrc")


async def test_large_file_streams_with_progress(open_dashboard, api, box, tmp_path):
    content = random.Random(1).randbytes(40 << 20)
    (tmp_path / "large").write_bytes(content)
    digest = hashlib.sha256(content).hexdigest()
    ui = await open_dashboard(api)
    await ui.go(f"sandboxes/{box.id}/files")
    # A test cannot use the system's Save dialog, so save to the origin private file system.
    await ui.page.evaluate("""() => {
        window.showSaveFilePicker = async () => {
            const folder = await navigator.storage.getDirectory();
            return (window.saved = await folder.getFileHandle("it", {create: true}));
        };
        window.shown = new Set();
        const note = (bar) => bar.value && shown.add(bar.ariaLabel);
        const scan = () => document.querySelectorAll("progress").forEach(note);
        const toasts = document.getElementById("toasts");
        new MutationObserver(scan).observe(toasts, {subtree: true, childList: true});
    }""")
    await ui.page.locator("[type=file]").set_input_files(tmp_path / "large")
    await expect(ui.row("large")).to_contain_text("40 MiB")
    assert box.out("sha256sum large").split()[0] == digest
    await ui.click("Download large")
    await ui.expect_text("Downloaded large")
    saved = """async () => {
        const content = await (await saved.getFile()).arrayBuffer();
        return new Uint8Array(await crypto.subtle.digest("SHA-256", content)).join();
    }"""
    assert await ui.page.evaluate(saved) == ",".join(map(str, bytes.fromhex(digest)))
    assert await ui.page.evaluate("[...shown]") == ["Upload of large", "Download of large"]


async def test_logs_are_followed_as_text(open_dashboard, api, box):
    ui = await open_dashboard(api)
    await ui.go(f"sandboxes/{box.id}/logs")
    await ui.expect_text("No output yet")
    box.spawn(["printf", r"%s\n\033[31mred\033[0m\n10%%\r100%%\n", XSS_PAYLOAD])
    lines = ui.role("log").locator("div:visible")
    await expect(lines).to_have_text([XSS_PAYLOAD, "red", "100%"])
    await ui.role("searchbox").fill("RED")
    await expect(lines).to_have_text(["red"])
    box.do("stop")
    await ui.expect_text("Ended")
    await expect(lines).to_have_count(3)


async def test_overview_has_charts_a_timeline_and_the_diagnostic(open_dashboard, api):
    box = api.create(memory_mb=256, labels={XSS_PAYLOAD: XSS_PAYLOAD})
    failed = api.create(scripts=[{"command": "echo '<b>broken</b>'; exit 3"}])
    ui = await open_dashboard(api)
    await ui.go(f"sandboxes/{box.id}")
    await expect(ui.page.locator(".chart").last).to_contain_text(re.compile(r"[\d.]+ [KM]iBof 256 MiB"))
    await expect(ui.page.get_by_role("img", name="CPU over")).to_be_visible()
    await ui.expect_text(f"{XSS_PAYLOAD}={XSS_PAYLOAD}")
    await ui.click("Pause")
    await expect(ui.page.locator(".timeline li").first).to_contain_text("Paused")
    diagnostic = failed.wait_for_state("failed")["diagnostic"]
    await ui.go(f"sandboxes/{failed.id}")
    await expect(ui.page.locator(".callout")).to_contain_text(diagnostic["recommendation"])
    ok(failed.delete())
    await ui.expect_text("Sandbox not found")


async def test_preview_has_its_own_origin_and_blocked_connections_are_listed(open_dashboard, api):
    box = api.create(network={"default": "deny"})
    box.write("index.html", b"<h1>Hello from inside</h1>")
    box.spawn("python3 -m http.server 8123")
    until(lambda: ok(box.get("/listeners")))
    ui = await open_dashboard(api)
    await ui.go(f"sandboxes/{box.id}/network")
    await ui.expect_text("No blocked connections")
    box.exec("getent hosts refused.test")  # the gateway answers without an upstream query
    await expect(ui.row("refused.test").first).to_contain_text("default: deny")
    await ui.click("Get link to port 8123")
    async with ui.page.context.expect_page() as opened:
        await ui.role("link", "Open in a new tab").click()
    preview = await opened.value
    await expect(preview.locator("h1")).to_have_text("Hello from inside")
    assert await preview.evaluate(
        "[window.opener, localStorage.length, document.referrer.includes('/ui')]"
    ) == [None, 0, False]
