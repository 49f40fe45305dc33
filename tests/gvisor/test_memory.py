import time
from concurrent.futures import ThreadPoolExecutor

import pytest

from tests.gvisor import counter
from tests.native.test_terminals import answer, attach
from tests.support import host
from tests.support.client import Box, expect_error, ok
from tests.support.waiting import until

pytestmark = [pytest.mark.slow, pytest.mark.root]


def test_hibernated_sandbox_has_no_process_and_wakes_on_access(server, api):
    box = api.create(auto_resume=True)
    secret = counter.start(box)
    with attach(box) as socket:
        answer(socket, "kept=42; echo set$kept", "set42")
        asleep = box.do("hibernate")
        assert (asleep["state"], asleep["hibernated"]) == ("paused", True)
        assert not host.cgroups(server.data_dir) and not host.loop_devices(server.data_dir)
        assert counter.query(box) == (secret, 2)
        answer(socket, "echo still$kept", "still42")  # on the connection that it had before
    assert (box.info()["state"], box.info()["hibernated"]) == ("running", False)


def test_long_pause_hibernates_and_survives_the_loss_of_all_host_processes(start_server, site):
    server = start_server(runtime="runsc", hibernate_after=0.2, pool_size=0)
    box = server.client().create(network={"default": "deny", "allow": [site.name]})
    secret = counter.start(box)
    box.do("pause")
    until(lambda: box.info()["hibernated"])
    server.close()  # as a shutdown with --stop-sandboxes
    assert host.leaked_resources(server.data_dir) == {}

    box = Box(server.start(runtime="runc").client(), box.created)
    assert (box.info()["state"], box.info()["isolation"]) == ("paused", "runsc")
    box.do("resume")
    assert counter.query(box) == (secret, 2)
    assert box.exec(f"curl -fsS http://{site.name}/")["exit_code"] == 0
    assert box.exec(f"curl -fsS http://{site.address}/")["exit_code"] != 0


def test_forks_run_independently_with_their_own_address_and_tokens(api, box, site):
    secret = counter.start(box)
    forks = [Box(api, each) for each in box.do("forks", count=2)]
    assert [fork.created["memory_copied"] for fork in forks] == [True, True]
    assert [counter.query(each) for each in (forks[0], forks[0], forks[1], box)] == [
        (secret, n) for n in (2, 3, 2, 2)
    ]
    source = (
        f"python3 -c 'import socket; print(socket.create_connection((\"{site.name}\", 80)).getsockname()[0])'"
    )
    assert len({each.out(source) for each in (box, *forks)}) == 3
    assert len({ok(each.get("/ports/8000"))["url"] for each in (box, *forks)}) == 3
    cold = Box(api, box.do("fork", memory=False))
    assert (cold.created["memory_copied"], cold.out("pgrep -c python3; true")) == (False, "0\n")


def test_interpreter_is_copied_with_its_variables(api, box):
    box.do("run-code", code="cat <<< ''; warm=$((6*7))", language="bash")
    fork = Box(api, box.do("fork"))
    assert fork.do("run-code", code="echo $warm", language="bash")["stdout"] == "42\n"


def test_connections_in_every_state_are_ended_and_the_processes_kept(api, box, net, site):
    def hang_up(request, *_):
        request.sendall(b"bye")

    net.serve(site.address, 81, hang_up)
    # Open; closed by the peer; closed by both and still held; and a datagram socket on the old address.
    first = f"""
held = [socket.create_connection(("{site.name}", port)) for port in (80, 81, 80)]
held[2].sendall(b"GET / HTTP/1.1\\r\\nHost: {site.name}\\r\\n\\r\\n"); held[2].shutdown(socket.SHUT_WR)
for each in held[1:]:
    while each.recv(4096): pass
asker = socket.socket(type=socket.SOCK_DGRAM); asker.connect(("{site.address}", 53))
"""
    secret = counter.start(box, first)
    box.out(f"for i in 1 2 3; do curl -fsS https://{site.name}/; done")  # each ends in TIME_WAIT
    fork = Box(api, box.do("fork", memory=True))
    for each in box, fork:
        assert counter.query(each) == (secret, 2)
        each.out(f"curl -fsS https://{site.name}/")


@pytest.mark.parametrize(
    ("first", "word"),
    [
        ("held = open('gone', 'w'); os.unlink('gone')", "/workspace/gone"),
        ("os.mkdir('/tmp/gone'); os.chdir('/tmp/gone'); os.rmdir('/tmp/gone')", "/tmp/gone"),
        ("os.mkfifo('fifo'); held = os.open('fifo', os.O_RDWR); os.unlink('fifo')", "/workspace/fifo"),
        ("", "volume"),
    ],
)
def test_what_cannot_be_saved_is_named_and_nothing_is_lost(api, site, first, word):
    volume = ok(api.post("/v1/volumes", json={"size_gb": 0.1})) if word == "volume" else None
    box = api.create(mounts=[{"volume": volume["id"], "path": "/data"}] if volume else [])
    secret = counter.start(box, first)
    for action, body in ("hibernate", {}), ("fork", {"memory": True}):
        assert word in expect_error(box.post(f"/{action}", json=body), 409, "memory_not_saved")["message"]
    assert box.do("fork")["memory_copied"] is False
    assert counter.query(box) == (secret, 2)
    box.out(f"curl -fsS http://{site.name}/")


def test_snapshot_with_memory_starts_sandboxes_and_rewinds_its_source(api):
    ok(
        api.post(
            "/v1/templates", json={"name": "once", "start": "echo ran >> starts; sleep 600", "wait": True}
        )
    )
    box = api.create(template="once")
    secret = counter.start(box)
    snapshot = box.do("snapshots", memory=True)
    assert snapshot["memory_copied"]
    assert counter.query(box) == (secret, 2)
    box.do("restore", snapshot=snapshot["id"])
    for each in box, api.create(snapshot=snapshot["id"]):
        assert (counter.query(each), each.out("cat starts")) == ((secret, 2), "ran\n")
    box.do("stop")
    box.do("start")
    assert box.out("pgrep -c python3; true") == "0\n"
    ok(api.delete(f"/v1/snapshots/{snapshot['id']}"))


def test_stop_of_a_hibernated_sandbox_warns_its_processes(box):
    box.spawn("trap 'touch warned; exit' TERM; touch ready; while :; do sleep 0.1; done")
    box.out("until [ -e ready ]; do sleep 0.1; done")
    box.do("hibernate")
    assert box.do("stop")["hibernated"] is False
    box.do("start")
    assert box.out("ls") == "ready\nwarned\n"


def test_paused_source_stays_paused_and_keeps_its_policy(api, box, site):
    secret = counter.start(box)
    box.do("pause")
    assert counter.query(Box(api, box.do("fork", memory=True))) == (secret, 2)
    assert (box.info()["state"], box.info()["hibernated"]) == ("paused", False)
    box.do("resume")
    assert counter.query(box) == (secret, 2)
    box.out(f"curl -fsS http://{site.name}/")


def test_failed_checkpoint_leaves_it_stopped_with_its_files(server, box):
    box.out("echo kept > file")
    [state] = server.data_dir.glob("local/machines/*/runsc/*.state")
    real = next(server.data_dir.glob("local/kits/runsc-*/runsc"))
    real.rename(moved := real.with_name("moved"))
    try:
        real.write_text(f'#!/bin/sh\ncase "$*" in *checkpoint*) exit 1;; esac\nexec {moved} "$@"\n')
        real.chmod(0o755)
        assert "processes ended" in expect_error(box.post("/hibernate"), 502)["message"]
    finally:
        moved.rename(real)
    box.wait_for_state("stopped")
    assert not host.cgroups(server.data_dir) and not state.exists()
    box.do("start")
    assert box.out("cat file") == "kept\n"


@pytest.mark.parametrize("moment", ["memory.saving", "memory.waking"])
def test_server_killed_in_mid_fork_loses_no_process(start_server, moment):
    server = start_server(runtime="runsc", pool_size=0)
    box = server.client().create()
    secret = counter.start(box, "ballast = os.urandom(30 << 20)")
    [machine] = (server.data_dir / "local/machines").iterdir()
    with ThreadPoolExecutor(1) as thread:
        forking = thread.submit(box.post, "/fork")
        while not (machine / moment).exists() and not forking.done():
            time.sleep(0.001)
        server.restart()
    assert box.info()["state"] == "running"
    assert counter.query(box) == (secret, 2)
