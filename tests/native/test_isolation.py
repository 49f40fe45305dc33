"""A sandbox's isolation, as seen by its own root user."""

import errno
import os
from pathlib import Path

import pytest

from sandlot.backends.local import id_maps
from tests.support import host


def test_base_image_has_its_documented_contents(box):
    box.out("bash --version && python -m pip --version && git --version && curl --version")
    box.out("ps && tput -Txterm cols")
    box.out("python3 -m venv --without-pip env && python3 -c 'import ensurepip, ssl'")
    assert box.out("sudo whoami; stat -c %U /home/user /workspace") == "root\nuser\nuser\n"
    assert box.out("grep -c BEGIN /etc/ssl/certs/ca-certificates.crt") > "0"


def test_sandbox_has_its_own_namespaces(idle_box):
    for kind in "user", "mnt", "pid", "net", "ipc", "uts", "cgroup":
        assert idle_box.out(["readlink", f"/proc/self/ns/{kind}"]).strip() != os.readlink(
            f"/proc/self/ns/{kind}"
        )


def test_sandbox_root_is_unprivileged_on_the_host(server, idle_box):
    first, count = (id_maps.FIRST_ID, "65536") if id_maps.is_root() else (1, "65535")
    assert idle_box.out("cat /proc/self/uid_map", user="root").split()[:3] == ["0", str(first), count]
    agents = [Path(f"/proc/{pid}") for pid in host.processes(server.data_dir)]
    owners = {path.stat().st_uid for path in agents if b"sandlot.agent" in (path / "cmdline").read_bytes()}
    assert owners
    assert min(owners) >= first


def test_the_server_is_not_visible_from_a_sandbox(server, idle_box):
    seen = idle_box.out("env; cat /proc/1/environ /proc/1/cmdline; ls -l /proc/self/fd/; ps -ef", user="root")
    assert idle_box.client.key not in seen
    assert idle_box.out(["ls", "/proc/self/fd"]).split() == ["0", "1", "2", "3"]
    assert idle_box.exec(["ls", str(server.data_dir)], user="root")["exit_code"] != 0


def test_sandboxes_share_no_file_and_no_process(api, box):
    box.out("touch /tmp/mine /dev/shm/mine /usr/mine", user="root")
    box.spawn(["sleep", "604"])
    assert api.create().out("ls /tmp /dev/shm /usr | grep mine; pgrep -x sleep; true") == ""


@pytest.mark.parametrize(
    "call",
    [
        "unshare(0x10000000)",
        "mount(b'none', b'/mnt', b'tmpfs', 0, None)",
        "mknod(b'/tmp/disk', 0o60600, os.makedev(7, 0))",
        "socket(40, 1, 0)",
        "socket(2, 3, 1)",
        "syscall(425, 1, None)",  # io_uring_setup, on every architecture
        "klogctl(10, None, 0)",
    ],
)
def test_dangerous_call_is_denied_even_to_root(idle_box, call):
    code = f"import ctypes, os; c = ctypes.CDLL(None, use_errno=True); print(c.{call}, ctypes.get_errno())"
    assert idle_box.out(["python3", "-c", code], user="root") == f"-1 {errno.EPERM}\n"


@pytest.mark.parametrize("path", ["/proc/sys/kernel/hostname", "/.sandlot/kit/new"])
def test_kernel_settings_and_the_kit_are_read_only(idle_box, path):
    assert "Read-only file system" in idle_box.exec(f"echo sandbox > {path}", user="root")["stderr"]


def test_root_cannot_change_its_limits(idle_box):
    line = "find /sys/fs/cgroup/ -name pids.max -print -exec sh -c 'echo max > $0 && echo raised' {} ';'"
    assert idle_box.out(line, user="root").endswith("pids.max\n")


def test_root_cannot_kill_the_agent(box):
    box.exec("kill -KILL 1; kill -TERM 1; kill -INT 1; kill -STOP 1", user="root")
    assert box.out("echo alive") == "alive\n"
