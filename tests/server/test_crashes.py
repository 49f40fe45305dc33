"""The server is killed after each step of a change in turn. No file is lost, and nothing leaks."""

import itertools
from contextlib import suppress
from pathlib import Path

import httpx
import pytest

from sandlot.backends.local import id_maps
from tests.support import host
from tests.support.client import Box, ok
from tests.support.waiting import until

CRASHING_SERVER = [str(Path(__file__).with_name("crash_injection.py"))]


@pytest.fixture
def server(start_server):
    server = start_server()
    server.end()
    return server.start(CRASHING_SERVER)


def crashes(server, api, prepare, request):
    """For each step of `request`: kill the server there, start it, and yield what `prepare` had made."""
    countdown = server.data_dir.with_name("crash-countdown")
    for step in itertools.count():
        prepared = prepare(step)
        countdown.write_text(str(step))
        with suppress(httpx.TransportError):
            ok(request(prepared))
            until(lambda: not list(server.data_dir.glob("local/trash/*")) or not server.running)
        if countdown.exists():  # there were no more steps
            countdown.unlink()
            assert step >= (4 if id_maps.is_root() else 3)  # an account may have no cgroup to remove
            return
        server.process.wait(60)
        server.start(CRASHING_SERVER)
        yield prepared
        for id in api.ids():
            ok(api.delete(f"/v1/sandboxes/{id}"))
        until(lambda: not host.machines(server.data_dir))
        assert (host.loop_devices(server.data_dir), host.cgroups(server.data_dir)) == ([], [])
        assert host.mounts(server.data_dir, server.process.pid) == []


def with_file(api):
    box = api.create()
    box.write("file", b"acknowledged")
    return box


@pytest.mark.slow
def test_crash_during_create_is_recovered(server):
    api = server.client()

    def create(step):
        return api.post("/v1/sandboxes", headers={"Idempotency-Key": f"step-{step}"})

    for step in crashes(server, api, int, create):
        box = Box(api, ok(create(step)))
        assert (api.ids(), box.out("echo whole")) == ([box.id], "whole\n")


def test_crash_during_stop_is_recovered(server):
    api = server.client()
    for box in crashes(server, api, lambda _: with_file(api), lambda box: box.post("/stop")):
        assert box.info()["state"] in ("running", "stopped")
        box.do("start")
        assert box.read("file") == b"acknowledged"


@pytest.mark.slow
def test_crash_during_start_is_recovered(server):
    api = server.client()

    def stopped(_):
        box = with_file(api)
        box.do("stop")
        return box

    for box in crashes(server, api, stopped, lambda box: box.post("/start")):
        box.do("start")
        assert box.read("file") == b"acknowledged"


@pytest.mark.slow
def test_crash_during_delete_is_recovered(server):
    api = server.client()
    for box in crashes(server, api, lambda _: with_file(api), lambda box: box.delete()):
        assert box.get().status_code == 404
