"""A server that is killed in the middle of a copy."""

import json
import subprocess

import httpx
import pytest

from tests.support.client import ok
from tests.support.waiting import TIMEOUT

pytestmark = pytest.mark.slow

# The server, but for a copy that writes a part and then dies.
DYING = """
import os, runpy, signal
from sandlot.backends.local.disks import loop_devices

def copy(source, target):
    target.write_bytes(b"half")
    {before}
    os.kill(os.getpid(), signal.SIGKILL)

loop_devices.copy = copy
runpy.run_module("sandlot.server", run_name="__main__")
"""
KILL_WARDEN = """
    for child in open(f"/proc/self/task/{__import__('threading').get_native_id()}/children").read().split():
        os.kill(int(child), signal.SIGKILL)
"""


@pytest.mark.parametrize("before", ["", KILL_WARDEN], ids=["alone", "with its warden"])
def test_crash_during_a_copy_leaves_nothing_frozen_or_incomplete(start_server, before):
    server = start_server()
    api = server.client()
    ok(api.post("/v1/volumes", json={"name": "shared"}))
    box = api.create(mounts=[{"volume": "shared", "path": "/data"}])
    whole = box.do("snapshots", name="whole")
    box.write("file", b"kept")
    for path, body in [
        (f"{box.path}/snapshots", {}),
        (f"{box.path}/fork", {}),
        ("/v1/volumes/shared/snapshots", {}),
        (f"{box.path}/restore", {"snapshot": "whole"}),
    ]:
        server.kill()
        server.start(("-c", DYING.format(before=before)))
        with pytest.raises(httpx.TransportError):
            api.post(path, json=body)
        server.process.wait()
        for run in [] if before else server.data_dir.glob("local/machines/*/run.json"):  # with no server up
            root = f"/proc/{json.loads(run.read_text())['pid']}/root"
            assert subprocess.Popen(["touch", f"{root}/tmp", f"{root}/data"]).wait(TIMEOUT) == 0
        server.start()
        box.do("start")
        assert box.out("touch new /data/new; cat file", timeout_seconds=30) == "kept"
        assert ok(api.get("/v1/snapshots")) == [whole]
        local = server.data_dir / "local"
        assert [len(list(local.glob(f"{part}/*"))) for part in ("snapshots", "volumes")] == [1, 1]
        assert list(local.glob("machines/*/*.restoring")) == []
