"""Runs the manual's examples, and checks that no page has an example that nothing runs.

A page's `sh` blocks run as one script, and then its `python` blocks run as one program. A `console` block is
not run: it shows commands that would change the host or need another one. A page that needs more than a
server is run by the tests of its subject.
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

# What each page's examples must print.
PRINTS = {
    "quickstart.md": r"\n42\n.*\nfirst +running.*\nhttp://",
    "guides/agents.md": r"succeeded \[\]\n$",
    "guides/credentials.md": r"\n13\n.*13\n\n$",
    "guides/evaluations.md": r"templates\W+600",
    "guides/events.md": r"whsec_.*webhook\.created",
    "guides/images.md": r"^hello\n.*small:1 +ready",
    "guides/install.md": "KillMode=process",
    "guides/monitoring.md": r"\nlistening\n.*\nwatched ",
    "guides/network.md": r"\*\.example\.org.*\['api\.example\.com:443'\]",
    "guides/previews.md": "Directory listing.*{port}",
    "guides/provisioning.md": r"^\w+ First\n",
    "guides/repls.md": r"^42\n",
    "guides/runs.md": r"^42\n",
    "guides/snapshots.md": r"^clean\n$",
    "guides/templates.md": r"<h1>Hello</h1>\n.*\nindex\.html\n",
    "guides/tenants.md": "e2b_[0-9a-f]{{40}}",
    "guides/volumes.md": r"\n42\n42\n$",
}
_AGENT = """#!/bin/sh
read -r prompt
echo '{"type": "result", "subtype": "success", "is_error": false, "result": "Done.", "session_id": "s"}'
"""
_REPOSITORY = (
    "git init -b main /home/user/origin && cd /home/user/origin && "
    "git -c user.name=Test -c user.email=test@example.com commit --allow-empty -m First"
)


def blocks(page, *languages):
    return [text for kind, text in re.findall(r"(?ms)^```(\w*)\n(.*?)^```", PAGES[page]) if kind in languages]


def run(page, env, directory, replacements):
    env |= {"PATH": f"{Path(sys.executable).parent}:{env['PATH']}", "no_proxy": "*"}
    printed = ""
    for language, interpreter in {"sh": ["bash", "-euo", "pipefail"], "python": [sys.executable]}.items():
        source = "\n".join(blocks(page, language))
        for real, replacement in replacements.items():
            source = source.replace(real, replacement)
        command = [*interpreter, "-c", source]
        done = subprocess.run(command, env=env, cwd=directory, input="", capture_output=True, text=True)
        assert done.returncode == 0, done.stdout + done.stderr
        printed += done.stdout
    assert '"request_id"' not in printed  # an error, for which curl's exit code is 0
    return printed


def free_port():
    with socket.create_server(("127.0.0.1", 0)) as probe:
        return probe.getsockname()[1]


@pytest.fixture(scope="module")
def site():
    """A server, its one publishable port, and local replacements for the hosts in the examples."""
    ensure_installed(busybox="busybox-static")
    port = free_port()
    with (
        running_registry() as registry,
        running_server(registries_insecure=registry.address, publish_range=f"{port}-{port}") as server,
        socket.socket() as closed,
    ):
        closed.bind(("127.0.0.1", 0))
        agent = {
            "run": ["sh", "-c", 'echo "$0" > /bin/claude; chmod 755 /bin/claude', _AGENT],
            "user": "root",
        }
        steps = [agent, {"run": _REPOSITORY}]
        recipe = {"name": "mocks", "wait": True, "steps": steps, "network": {"default": "deny"}}
        assert ok(server.client().post("/v1/templates", json=recipe))["state"] == "ready"
        replacements = {
            "python:3.12-slim": registry.push("small:1", OciImage(busybox())),
            "https://hooks.example.com": f"http://127.0.0.1:{closed.getsockname()[1]}",
            "--credential anthropic": "--credential anthropic --template mocks",
            '"https://git.example.com/team/app.git"': '"/home/user/origin", "destination": "app"',
            "repositories=": 'template="mocks", repositories=',
        }
        yield server, port, replacements


@pytest.mark.slow
@pytest.mark.parametrize("page", PRINTS)
def test_a_pages_examples(site, tmp_path, page):
    server, port, replacements = site
    env = environment(url=server.url, api_key=ADMIN_KEY) | {"ANTHROPIC_API_KEY": "not-a-real-key"}
    printed = run(page, env, tmp_path, replacements)
    assert re.search(PRINTS[page].format(port=port), printed, re.DOTALL), printed


@pytest.mark.slow
def test_the_script_that_runs_a_server(tmp_path):
    with host.scratch_dir() as data:
        address = f"127.0.0.1:{free_port()}"
        env = environment(
            data_dir=data, listen=address, pool_size=0, memory_floor_percent=0, memory_reap_percent=0
        )
        try:
            assert "seccomp" in run("guides/operations.md", env, tmp_path, {"localhost:7070": address})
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
