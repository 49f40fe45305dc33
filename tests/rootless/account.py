"""An ordinary account that exists only for the commands that are run as it.

Each gets a mount namespace with its own /etc/passwd and /etc/subuid, so the machine's stay as they are. Run
as a program, this makes that namespace and becomes the command.
"""

import os
import pwd
import shutil
import subprocess
import sys
import tempfile
from contextlib import contextmanager
from pathlib import Path

from sandlot.backends.local import syscalls

NAME = "sandlot-test"
FIRST_SUBORDINATE = 1_899_000_000  # above what any tool hands out, and below root's sandboxes
ROOT = Path(__file__).parents[2]

_FILES = "passwd", "group", "subuid", "subgid"
_MS_PRIVATE = 0x40000


class Account:
    def __init__(self, uid, place, home):
        self.uid = uid
        self.home = home
        self.cache = place / "cache/sandlot"  # kept, as its base image takes a minute to build
        self.wrapper = [sys.executable, "-P", __file__, str(uid), str(place), str(home)]
        foreign = "SANDLOT_", "XDG_", "PYTEST_", "DBUS_", "TMPDIR"
        self.env = {name: value for name, value in os.environ.items() if not name.startswith(foreign)}
        self.env |= {"HOME": str(home), "USER": NAME, "LOGNAME": NAME, "XDG_CACHE_HOME": f"{place}/cache"}
        # The checkout is not its own to write in.
        self.env |= {
            "HYPOTHESIS_STORAGE_DIRECTORY": f"{home}/.hypothesis",
            "PYTEST_ADDOPTS": f"-o cache_dir={home}/.pytest",
        }
        self.etc = home / ".etc"
        self.etc.mkdir()
        self._write("passwd", Path("/etc/passwd").read_text() + f"{NAME}:x:{uid}:{uid}::{home}:/bin/sh\n")
        self._write("group", Path("/etc/group").read_text() + f"{NAME}:x:{uid}:\n")
        self.grant((FIRST_SUBORDINATE, 65536))

    def grant(self, *ranges):
        for name in "subuid", "subgid":
            self._write(name, "".join(f"{NAME}:{first}:{count}\n" for first, count in ranges))

    def fill_cache(self):
        """Build the cache first, because that takes longer than the timeout for a server's start."""
        self.out(sys.executable, "-m", "sandlot.backends.local.images.cache")

    def run(self, *argv, **env):
        argv = [*self.wrapper, *map(str, argv)]
        options = {"stdin": subprocess.DEVNULL, "capture_output": True, "text": True}
        return subprocess.run(argv, env=self.env | env, cwd=ROOT, **options)

    def out(self, *argv, **env):
        result = self.run(*argv, **env)
        assert result.returncode == 0, result.stdout + result.stderr
        return result.stdout

    def _write(self, name, text):
        (self.etc / name).write_text(text)
        (self.etc / name).chmod(0o644)


@contextmanager
def temporary_account():
    """An account with 65,536 subordinate ids and no cgroup."""
    from tests.support.host import CACHE
    from tests.support.packages import ensure_installed

    ensure_installed(newuidmap="uidmap")
    taken = {user.pw_uid for user in pwd.getpwall()}
    uid = next(uid for uid in range(60900, 61000) if uid not in taken)
    (place := CACHE / f"account-{uid}").mkdir(0o700, parents=True, exist_ok=True)
    home = Path(tempfile.mkdtemp(dir=place))
    for path in place, home:
        os.chown(path, uid, uid)
    try:
        yield Account(uid, place, home)
    finally:
        shutil.rmtree(home)


def _expose_paths(paths):
    """Cover each private parent of these paths, such as root's home, with a tmpfs that shows only them."""
    paths = {path for path in paths if not any(above in paths for above in path.parents)}
    closed = {path: [it for it in path.parents if not it.stat().st_mode & 1] for path in paths}
    trees = {path: syscalls.open_tree(str(path)) for path in paths if closed[path]}
    for directory in {closed[path][-1] for path in trees}:
        syscalls.mount("open", str(directory), "tmpfs", options="mode=755")
    for path, tree in trees.items():
        path.mkdir(parents=True)
        syscalls.move_mount(tree, str(path))


def _exec_as_account(uid, place, home, *command):
    os.umask(0o022)
    syscalls.unshare(syscalls.CLONE_NEWNS)
    syscalls.mount("", "/", flags=syscalls.MS_REC | _MS_PRIVATE)
    for name in _FILES:
        syscalls.mount(f"{home}/.etc/{name}", f"/etc/{name}", flags=syscalls.MS_BIND)
    here = os.getcwd()
    _expose_paths({ROOT, Path(place), Path(sys.prefix), Path(sys.base_prefix)})
    os.chdir(here if os.path.isdir(here) else home)
    os.setgroups([])
    os.setgid(int(uid))
    os.setuid(int(uid))
    os.execvp(command[0], command)


if __name__ == "__main__":
    _exec_as_account(*sys.argv[1:])
