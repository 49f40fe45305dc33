import os
import re
import subprocess
import sys
from pathlib import Path

import pytest
import typer

from sandlot.cli import setup, systemd_unit
from sandlot.settings import packages
from sandlot.settings.packages import REQUIREMENTS, Feature
from tests.support.packages import ensure_installed

ROOT = Path(__file__).parents[2]


class Host:
    """A search path of its own, where a package manager only notes its calls, and makes `provides`."""

    def __init__(self, directory, monkeypatch, capfd):
        self.bin, self.calls, self.unit = (
            directory / "bin",
            directory / "calls",
            directory / "units" / systemd_unit.NAME,
        )
        self._monkeypatch, self._capfd = monkeypatch, capfd
        self.bin.mkdir()
        self.calls.touch()
        for name in [name for name in os.environ if name.startswith("SANDLOT_")]:
            monkeypatch.delenv(name)
        monkeypatch.setattr(packages, "search_path", lambda: str(self.bin))
        monkeypatch.setattr(systemd_unit, "unit_path", lambda user: self.unit)
        self.become(0)

    def become(self, uid):
        self._monkeypatch.setattr(os, "geteuid", lambda: uid)

    def has(self, program, script=""):
        (self.bin / program).write_text(f"#!/bin/sh\n{script}\n")
        (self.bin / program).chmod(0o755)

    def lacks(self, *programs, manager="apt-get", provides=()):
        for each in REQUIREMENTS:
            each.program in programs or self.has(each.program)
        making = "".join(f"; /bin/cp $0 {self.bin}/{program}" for program in provides)
        self.has(manager, f'echo "$*" >> {self.calls}{making}')

    def setup(self, *arguments):
        code = typer.main.get_command(setup.app).main([*map(str, arguments)], standalone_mode=False)
        return code, *self._capfd.readouterr()


@pytest.fixture
def host(tmp_path, monkeypatch, capfd):
    return Host(tmp_path, monkeypatch, capfd)


@pytest.mark.parametrize(
    ("manager", "calls"),
    [
        ("apt-get", "update\ninstall -y --no-install-recommends nftables mmdebstrap uidmap\n"),
        ("dnf", "install -y nftables shadow-utils\n"),
        ("pacman", "-S --needed --noconfirm nftables shadow\n"),
        ("zypper", "--non-interactive install nftables shadow\n"),
        ("apk", "add nftables shadow-subids\n"),
    ],
)
def test_it_installs_what_is_missing_and_then_nothing(host, manager, calls):
    programs = "nft", "mmdebstrap", "newuidmap"
    host.lacks(*programs, "runsc", manager=manager, provides=programs)
    assert host.setup("--rootless", "--dry-run")[0] == 0 and host.calls.read_text() == ""
    for _ in range(2):
        assert host.setup("--rootless")[0] == 0 and host.calls.read_text() == calls


def test_an_ordinary_account_is_told_the_command(host):
    host.lacks("newuidmap", "runsc")
    host.become(1000)
    code, _, err = host.setup("--gvisor")
    assert (code, host.calls.read_text()) == (1, "")
    assert "sudo apt-get install -y --no-install-recommends uidmap runsc\n" in err


def test_what_it_cannot_install_is_named(host):
    host.lacks("runsc", "runc", manager="dnf")
    code, _, err = host.setup("--gvisor")
    assert code == 1 and "Install runsc from https://gvisor.dev" in err and "runc is missing" in err
    (host.bin / "dnf").unlink()
    assert "On Debian it is runc" in host.setup()[2]


def test_the_script_and_the_page_agree_with_the_list():
    body = re.search(r"need_server_packages\(\) \{(.*?)\n\}", (ROOT / "scripts/setup.sh").read_text(), re.S)[
        1
    ]
    listed = {
        (each.program, each.package("apt-get"))
        for each in REQUIREMENTS
        if each.feature in (Feature.SERVER, Feature.APT)
    }
    known = {(each.program, each.package("apt-get")) for each in REQUIREMENTS}
    assert listed <= set(re.findall(r"([\w.-]+):([\w.-]+)", body)) <= known
    page = (ROOT / "docs/guides/install.md").read_text()
    for each in REQUIREMENTS:
        row = re.search(rf"^\| `{each.program}` \|[^|]*\|(.*)\|$", page, re.M)[1]
        assert [cell.strip() or None for cell in row.split("|")] == list(each.names)


def test_a_unit_that_differs_is_kept_and_secrets_stay_out(host, monkeypatch, tmp_path):
    host.lacks()
    monkeypatch.setenv("SANDLOT_SECRET_KEY", "s" * 40)
    monkeypatch.chdir(tmp_path)
    Path("sandlot.toml").write_text("data_dir = '/srv/boxes'")
    for _ in range(2):
        code, _, err = host.setup("--systemd", "--config", "sandlot.toml")
        assert code == 0 and "leaves out SANDLOT_SECRET_KEY" in err
    written = host.unit.read_text()
    assert (
        f"serve --data-dir /srv/boxes --config {tmp_path}/sandlot.toml\n" in written and "sss" not in written
    )
    with pytest.raises(typer.TyperException, match="--force"):
        host.setup("--systemd")
    assert host.unit.read_text() == written
    assert host.setup("--systemd", "--force")[0] == 0 and host.unit.read_text() != written


@pytest.mark.slow
@pytest.mark.parametrize("uid", [0, 1000])
def test_systemd_takes_the_unit_and_reads_its_paths_as_they_are(host, tmp_path, uid):
    ensure_installed(**{"systemd-analyze": "systemd"})
    host.lacks()
    host.become(uid)
    assert host.setup("--systemd", "--data-dir", '/srv/a b/100%h/"q"\nUser=x')[0] == 0
    verify = ["systemd-analyze", "verify", *["--user"] * bool(uid), host.unit]
    env = os.environ | {"XDG_RUNTIME_DIR": str(tmp_path)}
    done = subprocess.run(verify, env=env, capture_output=True, text=True)
    assert (done.returncode, done.stdout + done.stderr) == (0, "")
    read = subprocess.run(
        verify, env=env | {"SYSTEMD_LOG_LEVEL": "debug"}, capture_output=True, text=True
    ).stdout
    assert rf'{sys.executable} -P -m sandlot serve --data-dir "/srv/a b/100%h/\"q\"\nUser=x"' in read
    assert "KillMode: process" in read and "Delegate: yes" in read
    assert ("User: root" in read) == (uid == 0)
