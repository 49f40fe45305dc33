"""Runs the manual's examples, and holds that no page has one that nothing runs.

A page's `sh` blocks are one script. A `console` block is a transcript, of commands that would change the
machine or need another one. A page that needs more than a server is run by a test of its subject.
"""

import json
import re
import socket
import subprocess
import sys
import tomllib
from pathlib import Path

import pytest

from sandlot.settings.schema import Settings
from tests.support import host
from tests.support.client import ok
from tests.support.packages import ensure_installed
from tests.support.registry import OciImage, busybox, running_registry
from tests.support.server import ADMIN_KEY, environment, running_server

ROOT = Path(__file__).parents[2]
PAGES = {str(page.relative_to(ROOT / "docs")): page.read_text() for page in (ROOT / "docs").rglob("*.md")}

# What each page's script must print.
PRINTS = {
    "agents.md": '"state":"succeeded"',
    "evaluations.md": r"templates\W+600",
    "events.md": '"secret":"whsec_',
    "images.md": '"state":"running"',
    "install.md": "KillMode=process",
    "network.md": r'"allow":\["api.example.com:443"',
    "previews.md": '(?s)Directory listing.*"port":5432',
    "runs.md": r'"stdout":"42\\n"',
    "tenants.md": "e2b_[0-9a-f]{40}",
}
_AGENT = """#!/bin/sh
read -r prompt
echo '{"type": "result", "subtype": "success", "is_error": false, "result": "Done.", "session_id": "s"}'
"""


def blocks(page, *languages):
    return [text for kind, text in re.findall(r"(?ms)^```(\w*)\n(.*?)^```", PAGES[page]) if kind in languages]


def run(page, env, directory, stand_ins):
    script = "\n".join(blocks(page, "sh"))
    for real, stand_in in stand_ins.items():
        script = script.replace(real, stand_in)
    env |= {"PATH": f"{Path(sys.executable).parent}:{env['PATH']}", "no_proxy": "*"}
    command = ["bash", "-euo", "pipefail", "-c", script]
    done = subprocess.run(command, env=env, cwd=directory, input="", capture_output=True, text=True)
    assert done.returncode == 0, done.stdout + done.stderr
    assert '"request_id"' not in done.stdout  # an error, for which curl's exit code is 0
    return done.stdout


def free_port():
    with socket.create_server(("127.0.0.1", 0)) as probe:
        return probe.getsockname()[1]


@pytest.fixture(scope="module")
def stage():
    """A server, and what stands in for each thing that an example has on the internet."""
    ensure_installed(jq="jq", busybox="busybox-static")
    port = free_port()
    with (
        running_registry() as registry,
        running_server(registries_insecure=registry.address, publish_range=f"{port}-{port}") as server,
        socket.socket() as closed,
    ):
        closed.bind(("127.0.0.1", 0))
        step = {"run": ["sh", "-c", 'echo "$0" > /bin/claude; chmod 755 /bin/claude', _AGENT], "user": "root"}
        recipe = {"name": "agent", "wait": True, "steps": [step], "network": {"default": "deny"}}
        assert ok(server.client().post("/v1/templates", json=recipe))["state"] == "ready"
        stand_ins = {
            "python:3.12-slim": registry.push("small:1", OciImage(busybox())),
            "https://hooks.example.com": f"http://127.0.0.1:{closed.getsockname()[1]}",
            '"memory_mb": 2048': '"memory_mb": 2048, "template": "agent"',
        }
        yield server, stand_ins


@pytest.mark.slow
@pytest.mark.parametrize("page", PRINTS)
def test_a_pages_script(stage, tmp_path, page):
    server, stand_ins = stage
    assert re.search(
        PRINTS[page], run(page, environment(url=server.url, api_key=ADMIN_KEY), tmp_path, stand_ins)
    )


@pytest.mark.slow
def test_the_script_that_runs_a_server(tmp_path):
    with host.scratch_dir() as data:
        address = f"127.0.0.1:{free_port()}"
        env = environment(
            data_dir=data, listen=address, pool_size=0, memory_floor_percent=0, memory_reap_percent=0
        )
        try:
            assert "seccomp" in run("operations.md", env, tmp_path, {"localhost:7070": address})
            assert host.leaked_resources(data) == {}
        finally:
            subprocess.run(
                [sys.executable, "-m", "sandlot", "shutdown", "--stop-sandboxes"], env=env, check=True
            )


def test_every_page_with_examples_is_named_by_a_test():
    tests = "".join(file.read_text() for file in (ROOT / "tests").rglob("*.py"))
    named = {name.removeprefix("docs/") for name in re.findall(r'"([\w/-]+\.md)"', tests)}
    assert {page for page in PAGES if blocks(page, "sh", "python")} - named == set()


def test_examples_of_settings_and_of_json_are_well_formed():
    settings = [tomllib.loads(text) for page in PAGES for text in blocks(page, "toml")]
    ours = [each for each in settings if set(each) & set(Settings.model_fields)]  # not an MCP client's
    assert [Settings(**each) for each in ours]
    assert [json.loads(text) for page in PAGES for text in blocks(page, "json")]


def test_links_to_headings_lead_to_one():
    def headings(page):
        found = re.findall(r"(?m)^#+ (.*)", page.read_text())
        return {re.sub(r"[^\w -]", "", title).lower().replace(" ", "-") for title in found}

    broken = [
        (page.name, f"{file}#{anchor}")
        for page in [ROOT / "README.md", *(ROOT / "docs").rglob("*.md")]
        for file, anchor in re.findall(r"\]\(([\w./-]*)#([\w-]+)\)", page.read_text())
        if anchor not in headings(page.parent / file if file else page)
    ]
    assert broken == []
