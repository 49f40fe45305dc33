"""The server on Pythons other than the one that runs the tests."""

import hashlib
import json
import os
import signal
import subprocess
import sys
from importlib.metadata import distribution
from pathlib import Path

import pytest

from sandlot.backends.local.host import build_atomically
from sandlot.settings import portable_python
from tests.support import debian13, host
from tests.support.client import Box
from tests.support.fake_internet import fake_internet
from tests.support.network import run_online
from tests.support.server import environment, running_server

ROOT = Path(__file__).parents[2]

# All that is newer than glibc 2.17 and Linux 3.10, which uv's and conda's builds are compiled against.
_REMOVE_NEWER_NAMES = """
import fcntl, os, posix, resource, select, signal, socket, _signal, _socket
newer = (
    "pidfd_", "P_PIDFD", "PIDFD_", "memfd_create", "MFD_", "copy_file_range", "getrandom", "GRND_", "RWF_",
    "O_TMPFILE", "SEEK_DATA", "SEEK_HOLE", "CLONE_NEWCGROUP", "CLONE_NEWTIME", "POSIX_SPAWN_CLOSEFROM",
    "F_SEAL_", "F_ADD_SEALS", "F_GET_SEALS", "F_OFD_", "FICLONE", "F_SETPIPE_SZ", "F_GETPIPE_SZ",
    "EPOLLEXCLUSIVE", "TCP_NOTSENT_LOWAT", "TCP_USER_TIMEOUT", "IP_TRANSPARENT", "IP_BIND_ADDRESS_NO_PORT",
    "SO_INCOMING_", "IPPROTO_MPTCP", "AF_VSOCK",
)
for module in fcntl, os, posix, resource, select, signal, socket, _signal, _socket:
    for name in [it for it in vars(module) if it.startswith(newer)]:
        delattr(module, name)
os.__all__ = [name for name in os.__all__ if hasattr(os, name)]

def posix_spawn(*arguments, setsid=False, **options):
    if setsid:
        raise NotImplementedError("posix_spawn: setsid unavailable on this platform")
    return posix.posix_spawn(*arguments, **options)

os.posix_spawn = posix_spawn
"""
_AUDIT = """
import importlib, pathlib, re, sandlot.backends.local
package = pathlib.Path(sandlot.__file__).parent
for path in package.rglob("*.py"):
    if path.relative_to(package).parts[0] not in ("agent", "kernels"):  # which run on the image's Python
        text = path.read_text()
        for module, name in re.findall(r"\\b(os|fcntl|signal|socket|select|resource)\\.(\\w+)", text):
            if name.startswith(newer) and not hasattr(importlib.import_module(module), name):
                print(path, module, name)
"""


def test_each_newer_name_that_the_source_uses_has_a_fallback():
    assert subprocess.check_output([sys.executable, "-c", _REMOVE_NEWER_NAMES + _AUDIT], text=True) == ""


def test_fallback_constants_match_the_kernels():
    for module, names in portable_python.FALLBACKS.items():
        constants = {name: value for name, value in names.items() if isinstance(value, int)}
        assert constants == {name: getattr(module, name) for name in constants}


def test_a_program_is_spawned_with_its_session_files_and_signals(tmp_path):
    spawn = portable_python._spawn_in_new_session
    script = 'echo "$SAID" $(($(cut -d" " -f6 /proc/$$/stat) == $$)) >&2; grep SigIgn /proc/$$/status'
    files = [
        (os.POSIX_SPAWN_OPEN, 1, str(tmp_path / "out"), os.O_WRONLY | os.O_CREAT, 0o600),
        (os.POSIX_SPAWN_DUP2, 1, 2),
    ]
    options = {"file_actions": files, "setsigmask": (), "setsigdef": signal.valid_signals()}
    assert os.waitpid(spawn("/bin/sh", ["sh", "-c", script], {"SAID": "é"}, **options), 0)[1] == 0
    said, leads_session, _, ignored = (tmp_path / "out").read_text().split()
    assert (said, leads_session, int(ignored, 16) >> (signal.SIGPIPE - 1) & 1) == ("é", "1", 0)
    with pytest.raises(FileNotFoundError):
        spawn("/absent", ["absent"], {})


def portable(directory):
    (directory / "sitecustomize.py").write_text(_REMOVE_NEWER_NAMES)
    return ["env", f"PYTHONPATH={directory}"]


def portable_without_loop_devices(directory):
    """Without loop devices the watcher runs too, and disks are directories."""
    script = 'mount -o bind,nodev /dev/loop-control /dev/loop-control && exec "$@"'
    return ["unshare", "--mount", "sh", "-c", script, "sh", *portable(directory)]


def debian_13(_):
    lock = ROOT / "requirements/run.txt"
    name = f"python3.13-{hashlib.sha256(lock.read_bytes()).hexdigest()[:16]}"
    with build_atomically(packages := host.CACHE / "vendors" / name) as scratch:
        if scratch:
            pip = [sys.executable, "-m", "pip", "install", "--quiet", "--disable-pip-version-check"]
            only = ["--python-version=3.13", "--only-binary=:all:", "--no-deps", "--no-compile"]
            run_online([*pip, *only, "--target", scratch, "--requirement", lock])
            (scratch / "sandlot.dist-info").symlink_to(distribution("sandlot")._path)
    return [
        *("env", "--unset=PYTHONDONTWRITEBYTECODE", f"PYTHONPYCACHEPREFIX={packages}/compiled"),
        f"PYTHONPATH={ROOT}/src:{packages}",
        "sh",
        "-c",
        'shift; exec "$0" "$@"',
        debian13.python(),
    ]


@pytest.mark.slow
@pytest.mark.root
@pytest.mark.parametrize("python", [portable, portable_without_loop_devices, debian_13])
def test_doctor_and_a_server_work(python, tmp_path):
    wrapper = python(tmp_path)

    def sandlot(*arguments):
        env = environment(data_dir=server.data_dir)
        return subprocess.check_output([*wrapper, sys.executable, "-m", "sandlot", *arguments], env=env)

    with fake_internet() as net, net.machine.entered(), running_server([*net.wrapper(), *wrapper]) as server:
        assert all(check["ok"] for check in json.loads(sandlot("doctor", "--json")) if check["required"])
        site, api = net.web("site.test"), server.client()
        box = api.create(network={"headers": {site.name: {"Authorization": "Bearer added"}}})
        assert bool(box.created["watched_limits"]) == (python is portable_without_loop_devices)
        box.out("echo kept > file")
        server.restart()
        assert "added" in box.out(f"curl -fsS https://{site.name}/")
        assert Box(api, box.do("fork")).out("cat file") == "kept\n"
        sandlot("shutdown", "--stop-sandboxes")
        assert server.process.wait(60) == 0
