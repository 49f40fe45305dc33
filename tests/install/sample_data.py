"""Creates one of each resource that a server stores, and verifies them later."""

from types import SimpleNamespace

from tests.support.client import Box, ok
from tests.support.packages import ensure_installed
from tests.support.registry import OciImage, busybox, entry, tar
from tests.support.server import ADMIN_KEY

# In a build step, so that it lands in an image's tree on the host, where no disk image wraps it.
CREATE_FILES = """
mkdir /srv/art && cd /srv/art && echo linked > a && ln a b && chown 1234:2345 a && chmod 4750 a
truncate -s 64M holes && echo end >> holes && cp /bin/true capable
python3 -c "
import os, struct
os.setxattr('a', 'user.mark', b'kept\\0=\\n')
os.setxattr('capable', 'security.capability', struct.pack('<5I', 0x02000001, 1 << 10, 0, 0, 0))"
"""
INSPECT_FILES = """
cd /srv/art && stat -c '%n %u:%g %a %s' a b holes && test a -ef b && test $(stat -c %b holes) -lt 100
python3 -c "
import os
print(os.getxattr('a', 'user.mark'), os.getxattr('capable', 'security.capability')[4:8].hex())"
"""
EXPECTED_FILES = "a 1234:2345 4750 7\nb 1234:2345 4750 7\nholes 0:0 644 67108868\nb'kept\\x00=\\n' 00040000\n"


def populate(server, operator=ADMIN_KEY):
    ensure_installed(busybox="busybox-static")
    key = server.client(operator).new_key("keeper")
    ok(server.client(operator).put("/v1/quotas/principal/keeper", json={"ephemeral": 20, "disk_gb": 200}))
    api = server.client(key)
    ok(api.put("/v1/images/tiny:1", content=OciImage(busybox(), tar(entry("note", b"pulled"))).oci_archive()))
    recipe = {"name": "art", "wait": True, "steps": [{"run": f"set -e{CREATE_FILES}", "user": "root"}]}
    assert ok(api.post("/v1/templates", json=recipe))["state"] == "ready"
    ok(api.post("/v1/credentials", json={"name": "deploy", "value": "sealed-value", "variable": "TOKEN"}))
    ok(api.post("/v1/volumes", json={"name": "shared"}))

    mounts = [{"volume": "shared", "path": "/data"}]
    running = api.create(name="running", template="art", mounts=mounts, credential_catalog=["deploy"])
    running.out("echo earlier > work; echo on-volume > /data/file")
    running.do("snapshots", name="earlier")
    running.out("echo latest > work")
    stopped = api.create(name="stopped", image="tiny:1")
    stopped.write("/tmp/work", "resting")
    stopped.do("stop")
    return SimpleNamespace(key=key, running=running.created, stopped=stopped.created, events=api.events())


def verify(server, sample):
    api = server.client(sample.key)
    running, stopped = Box(api, sample.running), Box(api, sample.stopped)
    assert api.events()[: len(sample.events)] == sample.events
    assert stopped.info()["state"] == "stopped"
    for box in running, stopped:
        box.do("start")
    assert running.out("cat work /data/file; echo $TOKEN") == "latest\non-volume\nsealed-value\n"
    assert stopped.read("/tmp/work") == b"resting"
    assert api.create(image="tiny:1").read("/note") == b"pulled"
    assert api.create(snapshot="earlier").read("work") == b"earlier\n"
    for box in running, api.create(template="art"):
        assert box.out(f"set -e{INSPECT_FILES}", user="root") == EXPECTED_FILES
    assert api.create().out("echo new") == "new\n"
