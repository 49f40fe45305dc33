"""A real data disk that fills completely, without warning."""

import subprocess

import pytest

from sandlot.settings.data_dir import DataDir
from tests.support import host
from tests.support.client import Box, expect_error, ok
from tests.support.server import Server
from tests.support.waiting import until

pytestmark = [pytest.mark.slow, pytest.mark.root]


@pytest.fixture
def server():
    with host.scratch_dir() as directory:
        server = Server(directory, {"disk_floor_mb": 200, "disk_reap_mb": 100})
        server.data_dir.mkdir()
        subprocess.run(
            ["mount", "-t", "tmpfs", "-o", "size=1500m,mode=700", "data", server.data_dir], check=True
        )
        try:
            yield server.start()
        finally:
            server.close()
            subprocess.run(["umount", "--lazy", server.data_dir], check=True)
        assert [line for line in server.log() if "exception" in line] == []


@pytest.mark.parametrize("place", ["/workspace", "/data"])
def test_full_disk_allows_a_start_and_deletes_and_loses_no_acknowledged_write(server, place):
    api = server.client()
    ok(api.post("/v1/volumes", json={"name": "data", "size_gb": 1}))
    struck, idle, doomed = (
        api.create(mounts=[{"volume": "data", "path": "/data"}]),
        api.create(),
        api.create(),
    )
    struck.write(f"{place}/kept", b"acknowledged")
    writing = "while head -c 99999 /dev/zero >> more && sync more; do sleep 0.01; done; exec sleep 777"
    struck.spawn(writing, cwd=place)
    idle.out("sync --file-system .")
    server.kill()
    with host.full_disk(server.data_dir):
        until(lambda: b"sleep\x00777\x00" in map(host.command_line, host.processes(server.data_dir)))
        api = server.start().client()
        struck, idle, doomed = (Box(api, box.created) for box in (struck, idle, doomed))
        assert idle.wait_for_state("paused")["reason"] == "disk_pressure"
        with host.full_disk(server.data_dir):  # with whatever the start set free
            for number in range(50):
                ok(idle.patch(json={"labels": {"number": str(number)}}))
            data = DataDir(server.data_dir)
            data.write_server_info(**(notice := data.read_server_info() | {"more": "facts"}))
            assert data.read_server_info() == notice
            expect_error(api.post("/v1/sandboxes"), 503, "low_disk")
            ok(doomed.delete())

    assert struck.wait_for_state("stopped")["diagnostic"]["reason"] == "disk_error"
    struck.do("start")
    assert (
        struck.out("echo ', and writable' >> kept && sync kept && cat kept", cwd=place)
        == "acknowledged, and writable\n"
    )
    assert (idle.info()["state"], idle.info()["labels"]) == ("paused", {"number": "49"})
