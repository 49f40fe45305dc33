"""The `sandlot-sdk` distribution, alone and beside the full one."""

import json
import subprocess
import sys
import tomllib

import pytest

from tests.support.network import run_online
from tests.support.packages import ROOT

PIP = [sys.executable, "-m", "pip", "--disable-pip-version-check"]
PROGRAM = """
from sandlot import *
with Sandbox.create() as box:
    print(box.run("echo $((6 * 7))").stdout, end="")
"""


def test_its_version_and_requirements_match_the_full_distribution():
    full, sdk = (
        tomllib.loads((it / "pyproject.toml").read_text())["project"] for it in (ROOT, ROOT / "sandlot-sdk")
    )
    assert (sdk["version"], sdk["requires-python"]) == (full["version"], full["requires-python"])
    assert set(sdk["dependencies"]) < set(full["dependencies"])


@pytest.mark.slow
@pytest.mark.timeout(600)
def test_it_runs_a_sandbox_alone_and_shares_no_file_with_the_full_distribution(server, tmp_path):
    subprocess.run([sys.executable, "-m", "venv", "--without-pip", tmp_path / "venv"], check=True)
    python = tmp_path / "venv/bin/python"
    pip = [*PIP, "--python", python]
    env = {"SANDLOT_URL": server.url, "SANDLOT_API_KEY": server.settings["admin_key"]}

    def run(code, *options, **variables):
        command = [python, *options, "-c", code]
        return subprocess.check_output(command, env=env | variables, cwd=tmp_path, text=True)

    def has_server():
        return run("import importlib.util as u; print(bool(u.find_spec('sandlot.server')))") == "True\n"

    run_online([*pip, "install", "--quiet", "--no-compile", ROOT / "sandlot-sdk"])
    installed = {it["name"] for it in json.loads(subprocess.check_output([*pip, "list", "--format=json"]))}
    assert {"sandlot-sdk", "httpx2", "pydantic", "websockets"} <= installed
    assert not installed & {"sandlot", "fastapi", "uvicorn", "cryptography", "mcp", "lightkube", "typer"}
    assert not has_server()
    assert run(PROGRAM) == "42\n"
    # As after `pip install --target`, where .pth files are not read.
    [site] = tmp_path.glob("venv/lib/*/site-packages")
    assert run("from sandlot import Client; print(Client.__name__)", "-S", PYTHONPATH=site) == "Client\n"

    run_online([*pip, "install", "--quiet", "--no-compile", "--no-deps", ROOT])
    assert has_server()
    full, sdk = (
        {line.split(",")[0] for line in next(site.glob(f"{name}-*.dist-info/RECORD")).read_text().split()}
        for name in ("sandlot", "sandlot_sdk")
    )
    assert not full & sdk
    subprocess.run([*pip, "uninstall", "--quiet", "--yes", "sandlot"], check=True)
    assert not has_server()
    assert run(PROGRAM) == "42\n"
