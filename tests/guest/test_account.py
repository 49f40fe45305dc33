"""An ordinary account on a host with systemd and cgroup v2, from a login and then from a user unit."""

import shlex
import shutil
import sys
from pathlib import Path

import pytest

from sandlot.backends.local import id_maps
from sandlot.backends.local.host import link_tree
from sandlot.backends.local.images import cache
from sandlot.cli import systemd_unit
from sandlot.settings.data_dir import DataDir
from tests.guest.test_systemd import out
from tests.support import host
from tests.support.client import Client
from tests.support.packages import ROOT
from tests.support.server import ADMIN_KEY
from tests.support.waiting import until

NAME, HOME = "ordinary", Path("/home/ordinary")
DATA = HOME / ".local/share/sandlot"
SETTINGS = {"SANDLOT_ADMIN_KEY": ADMIN_KEY, "SANDLOT_POOL_SIZE": "0"}


def logged_in(*argv):
    variables = (f"{name}={value}" for name, value in SETTINGS.items())
    return out("runuser", "--login", NAME, "--command", shlex.join(["env", *variables, *map(str, argv)]))


@pytest.fixture
def account():
    """An offline account cannot build `base`, so it gets root's sandbox ids and root's image."""
    out("useradd", "--create-home", NAME)
    for kind in "uid", "gid":
        Path(f"/etc/sub{kind}").write_text(f"{NAME}:{id_maps.FIRST_ID}:{id_maps.ID_COUNT}\n")
    image = cache.base(host.CACHE, None, id_maps.FIRST_ID)
    own = HOME / f".cache/sandlot/ids-{id_maps.FIRST_ID}-{id_maps.FIRST_ID}/images"
    own /= image.name.replace(str(id_maps.FIRST_ID), "1")
    own.mkdir(parents=True)
    shutil.copyfile(image / "image.json", own / "image.json")
    out("chown", "-R", f"{NAME}:", HOME)
    link_tree(image / "rootfs", own / "rootfs")
    out("systemctl", "start", "systemd-user-sessions")
    out("loginctl", "enable-linger", NAME)
    yield
    out("loginctl", "disable-linger", NAME)


@pytest.mark.timeout(900)
def test_kernel_enforces_all_limits_but_disk_across_a_logout_and_a_restart(account):
    sandlot = ROOT / "scripts/sandlot"
    assert logged_in(sandlot, "run", "--", "python3", "-c", "print(6*7)") == "42\n"
    with Client("http://127.0.0.1:7070", ADMIN_KEY) as api:
        old = api.create(memory_mb=64, memory_high="63Mi", cpu=0.5)
        assert old.info()["watched_limits"] == ["disk_gb"]
        assert old.out("cat /sys/fs/cgroup/cpu.max") == "50000 100000\n"
        old.do("pause")
        assert "frozen 1" in Path(host.cgroups(DATA)[0], "cgroup.events").read_text()
        logged_in(sandlot, "shutdown")

        text = systemd_unit.render(
            [sys.executable, "-m", "sandlot", "serve"], user=True, environment=SETTINGS
        )
        (units := HOME / ".config/systemd/user").mkdir(parents=True)
        (units / systemd_unit.NAME).write_text(text)
        logged_in("sh", "-c", f"systemctl --user daemon-reload && systemctl --user start {systemd_unit.NAME}")
        data = DataDir(DATA)
        until(lambda: data.read_server_info().get("pid") == (data.server_pid() or -1), timeout=300)

        assert old.info()["state"] == "paused"
        old.do("resume")
        assert old.out("echo awake") == "awake\n"
        new = api.create(memory_mb=64)
        assert new.info()["watched_limits"] == ["disk_gb"]
        assert new.exec(["python3", "-c", "b'x' * (200 << 20)"])["oom_killed"]
    logged_in(sandlot, "shutdown", "--stop-sandboxes")
    assert host.leaked_resources(DATA) == {}
