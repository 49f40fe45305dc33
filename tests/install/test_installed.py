"""Sandlot installed as a user would install it, outside the checkout."""

import shutil
import subprocess
import sys
import zipfile
from pathlib import Path

import httpx
import pytest

from sandlot.settings.data_dir import DataDir
from tests.support import host
from tests.support.server import environment

ROOT = Path(__file__).parents[2]
PIP = [sys.executable, "-m", "pip", "--quiet", "--disable-pip-version-check"]

pytestmark = [pytest.mark.slow, pytest.mark.timeout(900)]


@pytest.fixture(scope="module")
def project(tmp_path_factory):
    """A repository of the files that git would take from the checkout, as they are now."""
    copy = tmp_path_factory.mktemp("project")
    listed = subprocess.check_output(["git", "ls-files", "-zco", "--exclude-standard"], cwd=ROOT, text=True)
    for name in (name for name in listed.split("\0") if (ROOT / name).is_file()):
        (copy / name).parent.mkdir(parents=True, exist_ok=True)
        shutil.copy(ROOT / name, copy / name)
    author = "-c", "user.name=test", "-c", "user.email=test@example.com", "-c", "commit.gpgsign=false"
    for step in ["init", "-q"], ["add", "-Af"], [*author, "commit", "-qm", "Copy"]:
        subprocess.run(["git", *step], cwd=copy, check=True)
    return copy


@pytest.fixture(scope="module")
def wheel(project, tmp_path_factory):
    directory = tmp_path_factory.mktemp("dist")
    subprocess.run([*PIP, "wheel", "--no-deps", "--wheel-dir", directory, project], check=True)
    return next(directory.glob("*.whl"))


def test_the_wheel_holds_every_file_of_the_package(project, wheel):
    with zipfile.ZipFile(wheel) as archive:
        held = {name for name in archive.namelist() if name.startswith("sandlot/")}
    source = project / "src"
    assert held == {str(path.relative_to(source)) for path in source.rglob("*") if path.is_file()}
    assert {"sandlot/kernels/node.cjs", "sandlot/cli/sandlot.service"} <= held
    xterm = {Path(name).name for name in held if name.startswith("sandlot/api/dashboard/static/xterm/")}
    assert {"xterm.js", "xterm.LICENSE", "addon-fit.js", "addon-fit.LICENSE"} <= xterm


@pytest.mark.parametrize("way", ["wheel", "git"])
def test_sandlot_runs_from_a_fresh_environment(project, wheel, tmp_path, way):
    subprocess.run([sys.executable, "-m", "venv", "--without-pip", venv := tmp_path / "venv"], check=True)
    source = wheel if way == "wheel" else f"git+{project.as_uri()}"
    subprocess.run([*PIP, "--python", venv / "bin/python", "install", "--no-compile", source], check=True)

    with host.scratch_dir() as directory:
        env = environment(data_dir=directory / "data", listen="127.0.0.1:0", pool_size=0)
        env |= {"SANDLOT_MEMORY_FLOOR_PERCENT": "0", "SANDLOT_MEMORY_REAP_PERCENT": "0", "PYTHONPATH": ""}

        def sandlot(*arguments):
            return subprocess.check_output(
                [venv / "bin/sandlot", *arguments], env=env, cwd=tmp_path, text=True
            )

        try:
            assert f"ExecStart={venv}/bin/python" in sandlot("setup", "--systemd", "--dry-run")
            assert sandlot("run", "--", "python3", "-c", "print(6*7)") == "42\n"
            sandlot("create", "--name", "lab")
            assert sandlot("code", "lab", "--language", "bash", "echo kernel") == "kernel\n"
            assert "__complete" in sandlot("completion", "fish")
            notice = DataDir(directory / "data").read_server_info()
            assert str(ROOT) not in Path(f"/proc/{notice['pid']}/maps").read_text()
            for path in "", "main.js", "xterm/xterm.js":
                assert httpx.get(f"{notice['urls']['']}/ui/{path}", trust_env=False).status_code == 200
        finally:
            sandlot("shutdown", "--stop-sandboxes")
        assert host.leaked_resources(directory / "data") == {}
    shutil.rmtree(venv)
