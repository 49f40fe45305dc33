"""Programs written against a release keep working: the SDK, the commands and the MCP tools only grow."""

import json
import os
import subprocess
import sys
from pathlib import Path

import pytest

ROOT = Path(__file__).parents[2]
RELEASE = "74e7dd5"

# These changed type only to accept more: `wait` takes several sandboxes, and `logs --tail` takes "all".
WIDENED = ("/cli/wait/argument 0/", "/cli/logs/--tail/", "/cli/logs/-n/")


def read_interface(tree):
    script = Path(__file__).with_name("public_interface.py")
    env = os.environ | {"PYTHONPATH": str(tree / "src")}
    interface = json.loads(subprocess.check_output([sys.executable, "-P", script], env=env))
    assert Path(interface.pop("file")).is_relative_to(tree)
    return interface


def breaking_changes(old, new, path=""):
    """Yield what was removed or changed, and what is newly required."""
    if not (isinstance(old, dict) and isinstance(new, dict)):
        if old != new:
            yield f"{path}: {old!r} became {new!r}"
        return
    for name in old:
        if name in new:
            yield from breaking_changes(old[name], new[name], f"{path}/{name}")
        elif name != "required":
            yield f"{path}/{name} is gone"
    for name in new.keys() - old.keys():
        if name == "required" or (isinstance(new[name], dict) and new[name].get("required") is True):
            yield f"{path}/{name} is a new requirement"


def test_only_additions_are_compatible():
    old = {"run": {"cwd": {"default": "None"}, "env": {}, "user": {}}}
    new = {"run": {"cwd": {"default": "'/'"}, "env": {}, "key": {"required": True}}, "stop": {}}
    assert list(breaking_changes(old, new)) == [
        "/run/cwd/default: 'None' became \"'/'\"",
        "/run/user is gone",
        "/run/key is a new requirement",
    ]


@pytest.mark.slow
def test_the_interface_of_the_release_is_kept(tmp_path):
    sources = subprocess.check_output(["git", "archive", RELEASE, "src"], cwd=ROOT)
    subprocess.run(["tar", "-x"], input=sources, cwd=tmp_path, check=True)
    released = read_interface(tmp_path)
    assert "program" in released["sdk"]["sandlot.sdk.sandbox.Sandbox"]["run"]
    assert "sandlot.sdk.tasks.TaskOptions" in released["sdk"]
    assert "--memory" in released["cli"]["create"] and "run_command" in released["mcp"]
    changes = breaking_changes(released, read_interface(ROOT))
    assert [change for change in changes if not change.startswith(WIDENED)] == []
