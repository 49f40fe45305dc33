"""A server on a host whose cgroups are systemd's."""

import os
import subprocess
import sys
from pathlib import Path

import pytest

from sandlot.cli import systemd_unit
from sandlot.settings.data_dir import DataDir
from tests.support import host
from tests.support.client import Client, ok
from tests.support.server import ADMIN_KEY, environment
from tests.support.waiting import until

UNIT = Path("/run/systemd/system/sandlot.service")
LOGIN = ["systemd-run", "--quiet", "--scope", "--slice=user-0.slice", "--unit=login.scope"]


def out(*argv, **options):
    return subprocess.run(argv, check=True, stdout=subprocess.PIPE, text=True, **options).stdout


def units_and_cgroups():
    units = out("systemctl", "list-units", "--plain", "--no-legend", "sandlot*").splitlines()
    return {*(line.split()[0] for line in units), *map(str, Path("/sys/fs/cgroup").rglob("sandlot*"))}


class FromLogin:
    """Starts the server with the README's first command, in an undelegated scope that ends at logout."""

    def __init__(self, settings):
        self.env = environment(**settings)

    def start(self):
        command = "scripts/sandlot", "run", "--", "python3", "-c", "print(6*7)"
        assert out(*LOGIN, *command, env=self.env) == "42\n"
        subprocess.run(["systemctl", "stop", "login.scope"], capture_output=True)  # it may be gone already

    def restart(self):
        out("scripts/sandlot", "shutdown", env=self.env)
        self.start()


class FromUnit:
    def __init__(self, settings):
        variables = {f"SANDLOT_{name.upper()}": str(value) for name, value in settings.items()}
        UNIT.write_text(
            systemd_unit.render([sys.executable, "-m", "sandlot", "serve"], user=False, environment=variables)
        )
        out("systemctl", "daemon-reload")
        self.data = DataDir(settings["data_dir"])

    def start(self):
        def main():
            return int(out("systemctl", "show", "--value", "--property=MainPID", UNIT.name))

        out("systemctl", "restart", UNIT.name)
        until(lambda: main() in (0, self.data.read_server_info().get("pid")), timeout=300)
        assert main(), out("journalctl", "--unit", UNIT.name)

    restart = start


@pytest.mark.parametrize("launcher", [FromLogin, FromUnit])
def test_sandboxes_outlive_a_reload_and_a_restart_and_then_leave_nothing(launcher, request):
    before = units_and_cgroups()
    request.addfinalizer(lambda: UNIT.unlink(missing_ok=True))
    with host.scratch_dir() as data_dir, Client("http://127.0.0.1:7070", ADMIN_KEY) as api:
        server = launcher(
            {"data_dir": data_dir, "cache_dir": host.CACHE, "admin_key": ADMIN_KEY, "pool_size": 0}
        )
        try:
            server.start()
            running, paused = api.create(memory_mb=128), api.create()
            sleeper = paused.spawn(["sleep", "3600"])
            paused.do("pause")
            gateway = (data_dir / "local/gateway.pid").read_text()
            assert host.mounts(data_dir, pid=1) == []

            out("systemctl", "daemon-reload")
            server.restart()
            out("systemctl", "daemon-reload")

            assert (running.info()["state"], paused.info()["state"]) == ("running", "paused")
            assert (data_dir / "local/gateway.pid").read_text() == gateway
            assert os.path.exists(f"/proc/{gateway}")
            for box in running, api.create(memory_mb=128):
                assert box.exec(["python3", "-c", "b'x' * (200 << 20)"])["oom_killed"]
            paused.do("resume")
            assert ok(paused.get(sleeper))["phase"] == "running"
        finally:
            out("scripts/sandlot", "shutdown", "--stop-sandboxes", "--data-dir", data_dir, env=environment())
        assert host.leaked_resources(data_dir) == {}
    subprocess.run(["systemctl", "stop", UNIT.name, "sandlot.slice"], capture_output=True)  # if there are any
    until(lambda: units_and_cgroups() <= before)


def test_memory_limit_of_the_enclosing_slice_is_detected():
    out("systemctl", "set-property", "--runtime", "tight.slice", "MemoryMax=1G")
    code = "from sandlot.backends.local.cgroups.cgroup_tree import *\n"
    code += "print(CgroupTree('none').own.memory_limit())"
    service = "systemd-run", "--quiet", "--pipe", "--slice=tight.slice"
    assert int(out(*service, sys.executable, "-c", code, stdin=subprocess.DEVNULL)) == 1 << 30
