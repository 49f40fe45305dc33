"""The warm pool, and a host that is out of capacity."""

from concurrent.futures import ThreadPoolExecutor

from tests.support import host
from tests.support.client import expect_error, ok
from tests.support.waiting import until


def pool(api):
    return ok(api.get("/v1/pools"))[0]


def test_concurrent_claims_get_separate_machines_with_their_own_spec(start_server):
    api = start_server(pool_size=3).client()
    until(lambda: pool(api)["ready"] == 3)

    def claim(number):
        box = api.create(env={"MARK": str(number)}, cpu=1, memory_mb=100 + number)
        box.out("echo $MARK >> marks")
        return box

    with ThreadPoolExecutor(10) as threads:
        boxes = list(threads.map(claim, range(10)))
    limit = "cat /sys/fs/cgroup/memory.max /sys/fs/cgroup/memory/memory.limit_in_bytes"
    for number, box in enumerate(boxes):
        mark, cpus, memory = box.exec(f"cat marks; nproc; {limit}")["stdout"].split()
        assert (mark, cpus) == (str(number), "1")
        assert 0 <= (int(memory) >> 20) - 100 - number <= 16  # the agent's headroom
    assert pool(api)["hits"] >= 3
    until(lambda: pool(api)["ready"] == 3)


def test_pool_that_cannot_start_backs_off_and_says_why(start_server, tmp_path):
    runtime = tmp_path / "runtime"
    runtime.write_text(f'#!/bin/sh\n[ -e {tmp_path}/mended ] && exec runc "$@"\necho out of order; exit 1\n')
    runtime.chmod(0o755)
    server = start_server(pool_size=2, runtime=runtime)
    api = server.client()
    until(lambda: pool(api)["failures"] >= 2)
    assert "out of order" in pool(api)["error"]
    waits = [line["message"].split()[3] for line in server.log() if "pool waits" in line["message"]]
    assert waits[:2] == ["0.5", "1"]
    assert "out of order" in expect_error(api.post("/v1/sandboxes"), 502)["message"]
    assert api.ids() == []
    until(lambda: not host.machines(server.data_dir))
    (tmp_path / "mended").touch()
    until(lambda: pool(api)["ready"] == 2)


def test_low_memory_is_a_503_before_anything_is_recorded(start_server):
    server = start_server(memory_floor_percent=100)
    api = server.client()
    response = api.post("/v1/sandboxes")
    assert 0 < expect_error(response, 503, "low_memory")["mem_available_percent"] < 100
    assert response.headers["retry-after"] == "30"
    assert (api.ids(), api.events(), host.machines(server.data_dir)) == ([], [], [])
    assert (api.get("/healthz").status_code, api.get("/readyz").status_code) == (200, 503)
