"""During an upgrade, a server and the kit image in its Pods can be from different releases."""

import runpy
import shutil
import subprocess
import sys

import pytest

from tests.cluster.pods.support import settings_for
from tests.cluster.pods.test_manifests import containers, every_pod
from tests.support.packages import ROOT

RELEASE = "74e7dd5"


def assert_entry_point_exists(sources, code):
    """Runs a container's code without its final call."""
    assert code.endswith("()")
    result = subprocess.run([sys.executable, "-ESBc", code[:-2]], cwd=sources, capture_output=True, text=True)
    assert result.returncode == 0, result.stderr


@pytest.mark.parametrize("revision", [RELEASE, None], ids=["released", "current"])
def test_every_container_command_works_with_the_kit(tmp_path, revision):
    if revision:
        archive = subprocess.check_output(["git", "archive", revision, "src/sandlot/agent"], cwd=ROOT)
        subprocess.run(["tar", "-x"], input=archive, cwd=tmp_path, check=True)
    else:
        shutil.copytree(ROOT / "src/sandlot/agent", tmp_path / "src/sandlot/agent")
    commands = {it["command"][-1] for pod in every_pod(settings_for()) for it in containers(pod)}
    assert len(commands) == 4
    for code in commands:
        assert_entry_point_exists(tmp_path / "src", code)


def test_current_kit_has_the_entry_points_that_the_released_server_uses(tmp_path):
    shutil.copytree(ROOT / "src/sandlot/agent", tmp_path / "sandlot/agent")
    runpy.run_path(ROOT / "deploy/images/kit.py")["add_aliases"](tmp_path)
    for program in "arrival.unload", "arrival.seed", "porter.run", "pod.run":
        assert_entry_point_exists(tmp_path, f"from sandlot.agent import {program.split('.')[0]}; {program}()")
