"""A real server, run by an ordinary account."""

import os
import signal
import subprocess
from pathlib import Path

import pytest

from sandlot.backends.local import processes
from tests.previews import preview_requests
from tests.rootless.account import FIRST_SUBORDINATE
from tests.support import host
from tests.support.client import Box, ok
from tests.support.waiting import until

pytestmark = [pytest.mark.slow, pytest.mark.root, pytest.mark.timeout(900)]

HOLD = "import time; x = b'x' * ({} << 20); time.sleep(600)"
CHANGE = """
rm /etc/issue; rm -r /etc/skel; mkdir /etc/skel; mv /etc/apt /etc/moved
cd /srv; echo x > file; ln file link; chown 1234:77 file; chmod 4750 file
truncate -s 1G holes; mkdir -m 0 shut
python3 -c "import os; os.setxattr('file', 'user.note', b'kept')"
"""
LOOK = """
ls -A /etc/skel /etc/moved; ls -d /etc/issue /etc/apt 2>&1
cd /srv; stat -c '%n %a %u:%g %h %s' file link holes shut
du -k holes; python3 -c "import os; print(os.getxattr('link', 'user.note'))"
"""


def helper(server, name):
    return processes.find_helper_pid(server.data_dir / "local", name)


def test_it_says_which_limits_are_watched(server, box):
    assert "disk_gb" in (watched := box.info()["watched_limits"])
    warnings = " ".join(line["message"] for line in server.log() if line["level"] == "warning")
    assert all(f"does not enforce {limit} " in warnings for limit in watched)


def test_no_one_in_a_sandbox_or_the_gateway_is_the_account(server, box):
    assert box.out("sudo whoami") == "root\n"
    agents = [Path(f"/proc/{pid}") for pid in processes.machine_pids(server.data_dir / "local")]
    assert {path.stat().st_uid for path in agents} == {FIRST_SUBORDINATE}
    assert (agents[0] / "uid_map").read_text().split() == ["0", str(FIRST_SUBORDINATE), "65535"]
    status = Path(f"/proc/{helper(server, 'gateway')}/status").read_text()
    assert f"Uid:\t{FIRST_SUBORDINATE + 65535}\t" in status
    assert (server.data_dir.stat().st_uid, server.data_dir.stat().st_mode & 0o77) == (server.account.uid, 0)


def test_forks_snapshots_and_templates_show_what_their_source_did(api, box):
    box.out(CHANGE, user="root")
    seen = box.out(LOOK, user="root")
    assert "link 4750 1234:77 2 2\n" in seen
    snapshot = box.do("snapshots")["id"]
    assert Box(api, box.do("fork")).out(LOOK, user="root") == seen
    box.out("rm -r /srv/*", user="root")
    box.do("restore", snapshot=snapshot)
    box.do("start")
    assert box.out(LOOK, user="root") == seen
    steps = [{"run": CHANGE, "user": "root"}]
    ok(api.post("/v1/templates", json={"name": "changed", "steps": steps, "wait": True}))
    assert api.create(template="changed").out(LOOK, user="root") == seen


def test_sandboxes_and_their_limits_outlive_the_server_and_its_helpers(server, api):
    ok(api.post("/v1/volumes", json={"name": "shared"}))
    web = preview_requests.serve(api.create(memory_mb=96, mounts=[{"volume": "shared", "path": "/data"}]))
    paused = api.create()
    paused.do("pause")
    told = "until [ $(date -r program.py +%s) = 0 ]; do sleep 0.05; done"
    hog = web.spawn(f'{told}; python3 -c "{HOLD.format(200)}"; touch killed')
    inside = next(
        path
        for pid in processes.machine_pids(server.data_dir / "local")
        if (path := Path(f"/proc/{pid}/root/workspace")).joinpath("program.py").exists()
    )
    server.kill()
    os.utime(inside / "program.py", (0, 0))
    until((inside / "killed").exists)

    for name in "watcher", "gateway":  # so that only the sandboxes hold the namespace
        os.kill(helper(server, name), signal.SIGKILL)
    server.start()
    assert ok(web.get(hog))["phase"] == "exited"
    assert paused.info()["state"] == "paused"
    paused.do("resume")
    with preview_requests.preview_client() as visitor:
        assert visitor.get(preview_requests.url(web)).status_code == 200
    web.out("echo shared > /data/file")
    assert api.create(mounts=[{"volume": "shared", "path": "/mnt"}]).out("cat /mnt/file") == "shared\n"

    os.kill(killed := helper(server, "watcher"), signal.SIGKILL)
    until(lambda: helper(server, "watcher") not in (None, killed))
    assert web.exec(["python3", "-c", HOLD.format(200)])["oom_killed"]


def test_pause_is_unseen_by_a_shell_and_spares_what_was_stopped(box):
    box.spawn("set -m; sh -c 'kill -STOP $$; touch continued' & sleep 600; touch went-on")

    def states():
        return sorted(box.exec("ps -C sh,sleep -o state=")["stdout"].split())

    until(lambda: states() == ["S", "T"])
    for _ in range(3):
        box.do("pause")
        box.do("resume")
    until(lambda: states() == ["S", "T"])
    assert box.out("ls") == ""


def test_memory_that_processes_share_counts_once(api):
    code = """
import os, subprocess, time
x = b'x' * (80 << 20)
for _ in range(3):
    if not os.fork(): time.sleep(2); os._exit(0)
for _ in range(300): subprocess.run(['true'])
assert [os.wait()[1] for _ in range(3)] == [0, 0, 0]
"""
    api.create(memory_mb=128).out(["python3", "-c", code], timeout_seconds=300)


def test_processes_beyond_the_rlimit_are_killed(api):
    box = api.create(max_processes=10)
    fork = "ulimit -Su hard; for i in $(seq 30); do sleep 600 & done; : > forked; wait"
    box.spawn(fork)
    until(lambda: box.get("/files/content", params={"path": "forked"}).is_success)
    until(lambda: ok(box.get("/metrics"))["current"]["tasks"] <= 11)


def test_full_disk_takes_no_writes_until_there_is_room(api):
    box = api.create(disk_gb=0.0625)
    box.out("fallocate -l 70M fill")
    until(lambda: box.exec("echo x > more")["exit_code"])
    assert box.put("/files/content", params={"path": "upload"}, content=b"x").json()["code"] == "disk_full"
    box.out("rm fill")
    until(lambda: box.exec("echo x > more")["exit_code"] == 0)


def test_sandbox_that_writes_on_regardless_is_stopped_and_can_be_cleared(api):
    box = api.create(disk_gb=0.0625)
    box.out("fallocate -l 70M fill")
    until(lambda: box.exec("echo x > more")["exit_code"])
    box.spawn("for i in $(seq 30); do (ulimit -Sf hard; fallocate -l 100M regardless$i); sleep 1; done")
    assert "full" in box.wait_for_state("stopped")["diagnostic"]["message"]
    box.do("start")
    box.out("rm fill regardless*")
    until(lambda: box.exec("echo x > more")["exit_code"] == 0)


def test_full_volume_takes_no_writes(api):
    ok(api.post("/v1/volumes", json={"name": "small", "size_gb": 0.0625}))
    box = api.create(mounts=[{"volume": "small", "path": "/data"}])
    box.out("fallocate -l 70M /data/fill")
    until(lambda: box.exec("echo x > /data/more")["exit_code"])


@pytest.mark.parametrize("step", ["launch._run", "directory_trees.copy"])
def test_server_that_dies_in_a_start_or_a_copy_leaves_nothing(server, api, box, step):
    dying = f"""
import os, runpy
from sandlot.backends.local.disks import directory_trees
from sandlot.backends.local.runtime import launch
real = {step}
{step} = lambda *arguments: (real(*arguments), os._exit(9))
runpy.run_module("sandlot.server", run_name="__main__")
"""
    server.kill()
    server.start(("-c", dying))
    fork = ["curl", "-s", "-XPOST", "-H", f"Authorization: Bearer {api.key}", f"{server.url}{box.path}/fork"]
    subprocess.run([*fork, "--noproxy", "*"])
    assert server.process.wait(60) == 9
    server.start()
    assert (box.info()["state"], box.out("echo alive")) == ("running", "alive\n")
    until(lambda: len(host.machines(server.data_dir)) == 1)
    assert len(list(processes.machine_pids(server.data_dir / "local"))) == 1


def test_root_with_no_loop_devices_gets_directories_and_says_so(start_server):
    hide = (
        'mount --bind /dev/null /dev/loop-control; mount -o remount,bind,nodev /dev/loop-control; exec "$@"'
    )
    box = start_server(wrapper=["unshare", "--mount", "sh", "-ec", hide, "sh"]).client().create(memory_mb=64)
    assert box.info()["watched_limits"] == ["disk_gb"]
    assert box.exec(["python3", "-c", "b'x' * (200 << 20)"])["oom_killed"]
    box.out(CHANGE, user="root")
    assert Box(box.client, box.do("fork")).out(LOOK, user="root") == box.out(LOOK, user="root")
