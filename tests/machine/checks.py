"""Checks that a sandbox behaves like an ordinary machine. They run on runc, gVisor and rootless."""

import secrets

import pytest

from tests.support.client import Box, ok
from tests.support.waiting import until

# Prints each way into the process that is named, if it works.
PROBE_PROCESS_ACCESS = """
import ctypes, errno, os, sys
libc, pid = ctypes.CDLL(None, use_errno=True), int(sys.argv[1])
for name in "mem", f"task/{pid}/mem", "fd/0", f"task/{pid}/fd/0":
    try:
        os.close(os.open(f"/proc/{pid}/{name}", os.O_RDONLY))
        print(name.rpartition(f"{pid}/")[2])
    except OSError:
        pass
nowhere = (ctypes.c_long * 2)(4096, 1)  # so a call that is allowed fails with EFAULT
for name in "process_vm_readv", "process_vm_writev":
    getattr(libc, name)(pid, nowhere, 1, nowhere, 1, 0)
    if ctypes.get_errno() == errno.EFAULT:
        print(name)
if libc.ptrace(16, pid, 0, 0) == 0:
    print("ptrace")
"""


def assert_agent_inaccessible(box):
    assert box.out(["python3", "-c", PROBE_PROCESS_ACCESS, "1"], user="root") == ""


def size_mb(box, path="/dev/shm"):
    blocks, size = map(int, box.out(["stat", "-fc", "%b %S", path]).split())
    return blocks * size >> 20


def meminfo_mb(text):
    return {row[0].rstrip(":"): int(row[1]) >> 10 for row in map(str.split, text.splitlines())}


def volume(api):
    return ok(api.post("/v1/volumes", json={"name": f"v-{secrets.token_hex(4)}", "size_gb": 0.05}))["id"]


class CommonChecks:
    def test_root_sees_traces_and_stops_another_users_daemon(self, small):
        daemon = "sudo /sbin/start-stop-daemon --pidfile /tmp/pid --exec /usr/bin/sleep"
        small.out(f"{daemon} --start --chuid nobody --background --make-pidfile -- 600")
        pid = until(lambda: small.exec("pgrep -xu nobody sleep")["stdout"].strip())
        ways = small.out(["python3", "-c", PROBE_PROCESS_ACCESS, pid], user="root").split()
        assert set(ways) >= {"mem", "fd/0", "ptrace"}
        small.out(f"{daemon} --stop --signal KILL")
        until(lambda: not small.exec("pgrep -xu nobody sleep")["stdout"])

    def test_root_cannot_reach_the_agent(self, small):
        assert_agent_inaccessible(small)

    def test_shm_takes_most_of_the_memory_and_a_full_one_spares_the_agent(self, small):
        assert size_mb(small) == small.created["shm_mb"] == 216
        result = small.exec("head -c 300M /dev/zero > /dev/shm/x")
        assert "No space left" in result["stderr"]
        assert small.out("stat -c %s /dev/shm/x && rm /dev/shm/x") == f"{216 << 20}\n"

    def test_shm_mb_holds_after_a_restart_and_in_a_fork(self, api):
        box = api.create(shm_mb=24)
        assert size_mb(box) == 24
        box.do("stop")
        box.do("start")
        fork = Box(api, box.do("fork"))
        assert (size_mb(box), size_mb(fork), fork.created["shm_mb"]) == (24, 24, 24)
        assert "MemTotal" in fork.out("cat /proc/meminfo")

    def test_memory_figures_are_its_own_and_follow_its_use(self, small):
        def available():
            return meminfo_mb(small.out("cat /proc/meminfo"))["MemAvailable"]

        assert small.out("free -m").split()[7] == "256"
        assert meminfo_mb(small.read("/proc/meminfo").decode())["MemTotal"] == 256
        until(lambda: available() > 180)
        command = small.spawn(["python3", "-c", "import time; x = b'x' * (120 << 20); time.sleep(600)"])
        until(lambda: available() < 136)
        ok(small.delete(command))

    def test_every_count_of_cpus_agrees(self, small):
        counts = "nproc; getconf _NPROCESSORS_ONLN; grep -c ^processor /proc/cpuinfo"
        counts += "; grep -c '^cpu[0-9]' /proc/stat"
        assert small.out(counts).split() == ["1"] * 4

    def test_user_can_ping_and_root_has_no_raw_socket(self, small):
        assert " 0% packet loss" in small.out("ping -c1 127.0.0.1")
        for arguments in "2, 3, 1", "2, 3 | 0o2000000, 255", "10, 3, 58", "2, 10, 768", "17, 3, 768":
            code = f"import ctypes; print(ctypes.CDLL(None).socket({arguments}))"
            assert small.out(["python3", "-Sc", code], user="root") == "-1\n"

    @pytest.mark.root
    def test_high_ids_own_files_and_run_commands(self, small):
        small.out("tar cf /tmp/a.tar --owner=a:501234 --group=a:70000 -C /etc hostname")
        assert small.out("cd /tmp; sudo tar xf a.tar; stat -c %u:%g hostname") == "501234:70000\n"
        small.out("useradd -l -u 501234 far && chown 65535:65536 /tmp/hostname", user="root")
        assert small.out("id -u; stat -c %u:%g /tmp/hostname", user="far", cwd="/") == "501234\n65535:65536\n"

    def test_volume_is_a_directory_of_its_user(self, api):
        mounts = [{"volume": volume(api), "path": path} for path in ("/workspace", "/home/user/.a/b")]
        box = api.create(mounts=mounts)
        box.out("git init -q && git status && touch ~/.a/beside")
        box.out("mkdir -p /tmp/d/in; cd /tmp/d; echo x > in/f; ln in/f g; ln -s g link; chmod 550 in")
        listing = "find . -printf '%p %y %m %n %u %l\\n' | grep -v ' d ' | sort; stat -c %a in"
        before = box.out(listing, cwd="/tmp/d")
        box.do("files/move", path="/tmp/d", destination="/workspace/d")
        assert box.out(listing, cwd="/workspace/d") == before
        assert box.out("ls -A . /tmp") == ".:\n.git\nd\n\n/tmp:\n"

        box.out("head -c 60M /dev/zero > /tmp/large")
        if "disk_gb" not in box.created["watched_limits"]:
            moving = {"path": "/tmp/large", "destination": "large"}
            assert box.post("/files/move", json=moving).json()["code"] == "disk_full"
            assert box.out("ls -A . /tmp") == ".:\n.git\nd\n\n/tmp:\nlarge\n"


class HostKernelChecks(CommonChecks):
    def test_agent_is_closed_to_root_before_any_other_user_has_run(self, api):
        box = api.create(user="root", disk_gb=0.1)
        assert_agent_inaccessible(box)
        for name in "environ", "root/etc/passwd":
            assert "Permission denied" in box.exec(["cat", f"/proc/1/{name}"])["stderr"]
        assert box.exec("echo -1 > /proc/1/oom_score_adj || chmod a+r /dev/init")["exit_code"] != 0
        assert box.out("cat /proc/self/oom_score_adj") == "1000\n"

    def test_ping_runs_with_the_file_capability_that_its_package_sets(self, small):
        mark = "import os, struct; os.setxattr('/tmp/ping', 'security.capability', "
        mark += "struct.pack('<5I', 0x02000001, 1 << 13, 0, 0, 0))"
        small.out(f'cp "$(command -v ping)" /tmp/ping && python3 -c "{mark}"', user="root")
        assert " 0% packet loss" in small.out("/tmp/ping -c1 127.0.0.1")

    def test_file_that_is_kept_open_stays_current(self, small):
        code = """if 1:
            import os, time
            fd = os.open("/proc/stat", os.O_RDONLY)
            used = lambda: int(os.pread(fd, 99, 0).split()[1])
            first = used()
            while used() == first:
                sum(range(10**5))
        """
        small.out(["python3", "-c", code], timeout_seconds=60)
