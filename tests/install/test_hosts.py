"""Unusual hosts, each simulated in a mount namespace: the server works, or `doctor` says why not."""

import json
import platform
import subprocess
import sys

import pytest

from sandlot.backends.local.diagnostics import host_advice, host_storage
from tests.rootless.account import temporary_account
from tests.support.client import Box, ok
from tests.support.packages import ensure_installed
from tests.support.server import environment, running_server


def after(script, directory):
    """A command prefix that runs `script` in a new mount namespace first. In it, $0 is the directory."""
    return ["unshare", "--mount", "sh", "-ec", f'{script}\nexec "$@"', str(directory)]


def doctor(wrapper=(), **settings):
    argv = [*wrapper, sys.executable, "-m", "sandlot", "doctor", "--json"]
    done = subprocess.run(argv, env=environment(**settings), capture_output=True, text=True)
    assert done.stderr == ""
    checks = json.loads(done.stdout)
    assert done.returncode == any(it["required"] and not it["ok"] for it in checks)
    return checks


# A /dev that has no loop device, and gets none when the kernel adds one.
OWN_DEV = """
mount -t tmpfs -o mode=755 dev $0
for name in null zero full random urandom tty loop-control; do cp -a /dev/$name $0; done
mkdir $0/shm; mount --move $0 /dev
"""


@pytest.mark.slow
@pytest.mark.root
def test_a_privileged_container_runs_sandboxes(tmp_path):
    with running_server(wrapper := after(OWN_DEV, tmp_path)) as server:
        assert all(it["ok"] for it in doctor(wrapper, data_dir=server.data_dir) if it["required"])
        api = server.client()
        mounts = [{"volume": ok(api.post("/v1/volumes", json={"size_gb": 0.1}))["id"], "path": "/data"}]
        first = api.create(mounts=mounts)
        assert not first.created["watched_limits"]
        first.out("echo own > file; echo shared > /data/file")
        server.restart()  # with a new /dev, which lacks the devices that are in use
        assert api.create(mounts=mounts).out("cat /data/file") == "shared\n"
        assert Box(api, first.do("fork")).out("cat file") == "own\n"


@pytest.mark.slow
@pytest.mark.root
@pytest.mark.parametrize(
    ("script", "name", "detail", "fix"),
    [
        ("mount -t tmpfs -o ro none $0/data", "data_dir", "cannot be written", "Put data_dir"),
        ("mount -t tmpfs -o noexec none $0/cache", "cache_dir", "noexec", "Put cache_dir"),
        (
            "for it in $(findmnt -rno TARGET -t cgroup,cgroup2); do mount -o bind,remount,ro $it; done",
            "CPU, memory and process limits, pause",
            "read-only",
            "",
        ),
        # As Docker hides a part of /proc from a container that is not privileged.
        (
            "mount -t tmpfs -o ro none /proc/bus; touch /run/.containerenv",
            "starting a container",
            "proc",
            "--privileged",
        ),
        ("mount --bind /bin/false $(command -v runc)", "starting a container", "exit code 1", "runc"),
    ],
    ids=["read-only", "noexec", "cgroups", "masked-proc", "broken-runtime"],
)
def test_doctor_lists_the_blocking_problem_first_with_its_fix(tmp_path, script, name, detail, fix):
    directories = {"data_dir": tmp_path / "data", "cache_dir": tmp_path / "cache"}
    for directory in directories.values():
        directory.mkdir()
    first = doctor(after(f"mount -t tmpfs none /run; {script}", tmp_path), **directories)[0]
    assert (first["name"], first["ok"], first["required"]) == (name, False, True)
    assert detail in first["detail"] and fix in first["fix"]
    assert [path for directory in directories.values() for path in directory.iterdir()] == []


@pytest.mark.slow
@pytest.mark.root
def test_root_of_a_container_with_too_few_ids_is_told(tmp_path):
    first = doctor(["unshare", "--map-root-user"], data_dir=tmp_path)[0]
    assert (first["name"], first["ok"]) == ("subordinate ids", False)


@pytest.mark.slow
@pytest.mark.root
def test_an_ordinary_account_passes_the_doctor_checks():
    with temporary_account() as account:
        checks = json.loads(account.out(sys.executable, "-m", "sandlot", "doctor", "--json"))
    assert {"network links", "starting a container"} <= {it["name"] for it in checks if it["ok"]}


@pytest.mark.slow
@pytest.mark.root
def test_crun_passes_and_a_data_directory_in_memory_is_a_warning(tmp_path):
    ensure_installed(crun="crun")
    checks = doctor(after("mount -t tmpfs none $0", tmp_path), data_dir=tmp_path, runtime="crun")
    assert all(it["ok"] for it in checks if it["required"])
    assert "a reboot erases it" in next(it["detail"] for it in checks if it["name"] == "data_dir")


@pytest.mark.slow
@pytest.mark.root
def test_gvisor_without_its_sidecars_is_named(tmp_path):
    (program := tmp_path / "runsc").write_text("#!/bin/sh\necho '  -sidecar-usage-policy value'\n")
    program.chmod(0o755)
    first = doctor(data_dir=tmp_path, runtime=program)[0]
    assert (first["name"], first["required"], "gvisor-bin/" in first["detail"]) == ("gVisor", True, True)


@pytest.mark.slow
@pytest.mark.parametrize("module", ["ctypes", "ssl", "sqlite3"])
def test_a_python_that_was_built_without_a_module_is_named(tmp_path, module):
    (tmp_path / "sitecustomize.py").write_text(f"import sys; sys.modules['_{module}'] = None")
    env = environment(data_dir=tmp_path) | {"PYTHONPATH": str(tmp_path)}
    done = subprocess.run(
        [sys.executable, "-m", "sandlot", "doctor"], env=env, capture_output=True, text=True
    )
    first_line = (done.stderr + done.stdout).splitlines()[0]
    assert done.returncode and module in first_line and "Install Sandlot with" in first_line


@pytest.mark.parametrize(
    ("release", "for_kernel", "for_modules"),
    [
        ("4.4.0-19041-Microsoft", "wsl --set-version", "wsl --update"),
        ("5.15.167.4-microsoft-standard-WSL2", "wsl --update", "wsl --update"),
        ("5.4.0-generic", "Linux 5.9", "modprobe -a veth"),
    ],
)
def test_advice_fits_the_host(monkeypatch, release, for_kernel, for_modules):
    monkeypatch.setattr(platform, "release", lambda: release)
    assert for_kernel in host_advice.for_old_kernel((5, 9))
    assert for_modules in host_advice.for_modules("veth")


def test_runcs_conflict_with_lxcs_apparmor_profile_is_known():
    error = "open sysctl net.ipv4.ip_unprivileged_port_start file: reopen fd 8: permission denied"
    assert "AppArmor" in host_advice.for_runtime("runc", error)


def test_zfs_releases_that_misreport_holes():
    versions = "2.1.5-1ubuntu6", "2.1.14", "2.2.0-0ubuntu1", "2.2.2-0ubuntu9", "2.3.1", ""
    assert [it for it in versions if host_storage.misreports_holes(it)] == [versions[0], versions[2]]
