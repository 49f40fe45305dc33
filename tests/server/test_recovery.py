import os
import shutil
import signal
import sqlite3
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor
from contextlib import closing, suppress
from pathlib import Path

import pytest

from sandlot.backends.local import processes
from sandlot.server.shutdown import shut_down
from tests.support import host
from tests.support.client import expect_error, ok, sse_events
from tests.support.server import environment
from tests.support.waiting import until


def kill_everything(server):
    """What a reboot does to the processes."""
    server.kill()
    for pid in host.processes(server.data_dir):
        with suppress(ProcessLookupError):
            os.kill(pid, signal.SIGKILL)
    for cgroup in host.cgroups(server.data_dir):
        if (freezer := Path(cgroup, "freezer.state")).exists():
            freezer.write_text("THAWED")
    until(lambda: not host.processes(server.data_dir) and not host.loop_devices(server.data_dir))
    for cgroup in host.cgroups(server.data_dir):
        if cgroup.startswith("/sys/"):  # what stands in for one outlives a reboot
            with suppress(FileNotFoundError):  # systemd removes an empty scope itself
                os.rmdir(cgroup)


def refusal(server, **settings):
    """What a server that must not start says."""
    env = environment(**server.settings | {"listen": "127.0.0.1:0"} | settings)
    result = subprocess.run([sys.executable, "-m", "sandlot.server"], env=env, capture_output=True, text=True)
    assert (result.returncode, "Traceback" in result.stderr) == (1, False), result.stderr
    return result.stderr


@pytest.mark.parametrize("number", [signal.SIGKILL, signal.SIGTERM])
def test_sandboxes_and_their_commands_outlive_the_server(start_server, number):
    server = start_server(pool_size=1)
    api = server.client(server.client().new_key())
    running, paused, doomed = api.create(), api.create(), api.create()
    command = running.spawn("echo before; until [ -e go ]; do sleep 0.02; done; echo after; exit 3")
    sleeper = paused.spawn(["sleep", "600"])
    paused.do("pause")
    doomed.do("timeout", timeout_seconds=1)
    server.end(number)
    server.start(pool_size=0)

    assert (running.info()["state"], paused.info()["state"]) == ("running", "paused")
    running.write("go", b"")
    with running.stream("GET", f"{command}/logs?follow=true") as response:
        *output, (_, status, _) = list(sse_events(response))[1:]
    assert ("".join(data["data"] for _, data, _ in output), status["exit_code"]) == ("before\nafter\n", 3)
    paused.do("resume")
    assert ok(paused.get(sleeper))["phase"] == "running"
    until(lambda: doomed.get().status_code == 404)
    until(lambda: len(host.machines(server.data_dir)) == 2)


def test_callers_are_told_of_a_shutdown(start_server):
    server = start_server()
    box = server.client().create()
    with ThreadPoolExecutor() as pool, box.stream("GET", "/events?follow=true"):
        waiting = pool.submit(box.post, "/exec", json={"command": "touch began; sleep 600"})
        until(lambda: box.get("/files/stat?path=began").is_success)
        assert server.end() == 0
        expect_error(waiting.result(), 503, "shutting_down")


def test_after_a_reboot_sandboxes_are_stopped_with_their_files(start_server):
    server = start_server()
    boxes = [server.client().create() for _ in range(2)]
    for box in boxes:
        box.write("file", b"kept")
    boxes[1].do("pause")
    kill_everything(server)
    server.start()
    for box in boxes:
        assert (box.info()["state"], box.info()["diagnostic"]["reason"]) == ("stopped", "host_restart")
        box.do("start")
        assert box.read("file") == b"kept"


def test_agent_that_is_killed_leaves_a_stopped_sandbox(start_server):
    server = start_server()
    box = server.client().create()
    box.write("file", b"kept")
    [agent] = processes.machine_pids(server.data_dir / "local")
    os.kill(agent, signal.SIGKILL)
    assert box.wait_for_state("stopped")["diagnostic"]["reason"] == "agent_lost"
    box.do("start")
    assert box.read("file") == b"kept"


@pytest.mark.parametrize("running", [True, False])
def test_shutdown_stops_the_sandboxes_if_asked(start_server, running):
    server = start_server()
    box = server.client().create()
    if not running:
        assert shut_down(server.data_dir, stop_sandboxes=False)
        assert host.leaked_resources(server.data_dir)
    code = f"from sandlot.server.shutdown import *; shut_down(Path({str(server.data_dir)!r}), True)"
    subprocess.run([sys.executable, "-c", code], env=environment(), check=True)
    assert server.process.wait(60) == 0
    assert host.leaked_resources(server.data_dir) == {}
    server.start()
    assert (box.info()["state"], box.info()["reason"]) == ("stopped", "shutdown")


@pytest.mark.slow
def test_second_server_and_newer_formats_are_refused(start_server):
    server = start_server()
    box = server.client().create()
    assert f"process {server.process.pid}" in refusal(server)
    with host.scratch_dir() as other:
        assert "Address already in use" in refusal(server, data_dir=other, listen=server.settings["listen"])
    box.out("true")
    server.end()

    (server.data_dir / "format").write_text("99\n")
    assert "newer Sandlot" in refusal(server)
    (server.data_dir / "format").write_text("1\n")
    with closing(sqlite3.connect(server.data_dir / "sandlot.db")) as database:
        [(version,)] = database.execute("PRAGMA user_version")
        database.execute("PRAGMA user_version = 99")
        assert "newer Sandlot" in refusal(server)
        database.execute(f"PRAGMA user_version = {version}")


def test_someone_elses_directory_is_not_taken_over(server, tmp_path):
    (tmp_path / "tmp").mkdir()
    (tmp_path / "tmp/precious").touch()
    assert "not a Sandlot data directory" in refusal(server, data_dir=tmp_path)
    assert (tmp_path / "tmp/precious").exists()


def test_copy_of_the_data_directory_opens_whole(start_server):
    server = start_server()
    box = server.client().create()
    box.write("file", b"kept")
    box.do("stop")
    server.end()
    moved = server.data_dir.with_name("old")
    server.data_dir.rename(moved)
    subprocess.run(["cp", "--archive", "--link", moved, server.data_dir], check=True)
    shutil.rmtree(moved)
    server.start()
    box.do("start")
    assert box.read("file") == b"kept"


def test_first_start_makes_a_private_key_and_needs_no_network(start_server):
    server = start_server(admin_key=None)
    file = server.data_dir / "admin.key"
    key = file.read_text().strip()
    assert (file.stat().st_mode & 0o777, server.data_dir.stat().st_mode & 0o777) == (0o600, 0o700)
    assert ok(server.restart().client(key).get("/v1/me"))["operator"]
    assert key not in str(server.log())
    assert start_server(wrapper=["unshare", "--net"], listen="0.0.0.0:0").running
