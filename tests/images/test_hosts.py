"""Registries that behave like public ones, and hosts that lack something."""

import base64
import io
import json
import os
import re
import subprocess
import sys
import tarfile

import pytest

from tests.support import host
from tests.support.client import expect_error, ok
from tests.support.fake_internet import PRIVATE, EchoHandler, fake_internet
from tests.support.registry import LOGIN, OCI, OciImage, busybox, entry, tar
from tests.support.server import environment, running_server

pytestmark = pytest.mark.slow


def hub(picture):
    """Works like the large registries: tokens come from a second host, and blobs from a third."""
    basic = base64.b64encode(":".join(LOGIN.values()).encode()).decode()

    class Hub(EchoHandler):
        def do_GET(self):
            name, given = self.path.rpartition("/")[2], self.headers.get("authorization")
            if self.headers["host"] == "tokens.test":
                self.reply(200 if given == f"Basic {basic}" else 401, json.dumps({"token": "t"}).encode())
            elif self.headers["host"] == "blobs.test":
                self.reply(200, picture.blobs[name])
            elif given != "Bearer t":
                self.reply(401, WWW_Authenticate='Bearer realm="https://tokens.test/token",service="hub"')
            elif "/manifests/" in self.path:
                self.reply(200, picture.manifest, Content_Type=f"{OCI}.manifest.v1+json")
            else:
                self.reply(307, Location=f"https://{self.path.split('/')[2]}.test/{name}")

        def reply(self, status, body=b"", **headers):
            self.send_response(status)
            for name, value in {"Content-Length": len(body), **headers}.items():
                self.send_header(name.replace("_", "-"), str(value))
            self.end_headers()
            self.wfile.write(body)

    return Hub


def test_public_registry_with_tls_tokens_redirects_and_a_build_behind_the_gateway(registry):
    with fake_internet() as net, net.machine.entered(), running_server(net.wrapper()) as server:
        for name in "hub.test", "tokens.test", "blobs.test":
            net.web(name, hub(OciImage(busybox())))
        inside, public = net.web("inside.test", network=PRIVATE), net.web("public.test")
        tenant = server.client(server.client().new_key())

        def pull(image, **login):
            return tenant.post("/v1/images", json={"image": image, "registry": login})

        expect_error(pull("hub.test/blobs:1", **LOGIN | {"password": "wrong"}), 400, "registry_denied")
        assert "inside.test:443" in expect_error(pull("hub.test/inside:1", **LOGIN), 502)["message"]
        expect_error(pull("inside.test/a:1"), 403, "private_address")
        expect_error(pull("absent.test/a:1"), 502, "pull_failed")
        stored = {"name": "hub", "username": LOGIN["username"], "value": LOGIN["password"]}
        ok(tenant.post("/v1/credentials", json=stored))
        ok(pull("hub.test/blobs:1", credential="hub"))

        def build(site, **body):
            steps = [{"run": f"wget -qO /got http://{site.name}/"}]
            body = {"name": "a", "image": "hub.test/blobs:1", "steps": steps, "wait": True, **body}
            return ok(tenant.post("/v1/templates", json=body))["state"]

        assert build(public, build_network={"default": "deny"}) == "failed"
        assert (build(inside), build(public)) == ("failed", "ready")
        assert (inside.requests, len(public.requests)) == ([], 1)


def test_full_disk_is_a_clear_error(start_server, registry, small):
    settings = {"registries_insecure": registry.address, "disk_floor_mb": 0, "disk_reap_mb": 0}
    server = start_server(wrapper=["unshare", "--mount"], **settings)
    api, scratch = server.client(), server.data_dir / "local/scratch"
    ok(api.post("/v1/images", json={"image": small}))
    mount = ["mount", "-t", "tmpfs", "-o", "size=4m", "small", scratch]
    subprocess.run(["nsenter", "--mount", f"--target={server.process.pid}", *mount], check=True)
    for number, content in enumerate([bytes(8 << 20), os.urandom(8 << 20)]):
        picture = OciImage(tar(entry("large", content)))
        image = registry.push(f"large:{number}", picture)
        assert api.post("/v1/sandboxes", json={"image": image}).json()["code"] == "disk_full"
        assert api.put("/v1/images/large:1", content=picture.oci_archive()).json()["code"] == "disk_full"
    assert (api.ids(), os.listdir(f"/proc/{server.process.pid}/root{scratch}")) == ([], [])


@pytest.mark.timeout(900)
def test_base_is_built_from_an_image(start_server, registry):
    """The image is a Debian that lacks some of what `base` has, so that apt has work to do."""
    first = start_server()
    strip = (
        "SUDO_FORCE_REMOVE=yes dpkg --purge sudo less; userdel -r user; rm -r /workspace; echo 1 > /marker"
    )
    body = {"name": "debian", "wait": True, "steps": [{"workdir": "/"}, {"run": strip, "user": "root"}]}
    made = ok(first.client().post("/v1/templates", json=body))
    root = first.data_dir / "local/images" / made["result"]["digest"].replace(":", "-") / "rootfs"
    layer, shift = io.BytesIO(), root.stat().st_uid

    def unshifted(member):
        if re.match(r"\./usr/(local/(bin|include|lib)/node|lib/gcc/|include/)", member.name):
            return None  # Node.js is for the build to add, and the compiler only makes the image large
        member.uid, member.gid = member.uid - shift, member.gid - shift
        return member

    with tarfile.open(fileobj=layer, mode="w") as archive:
        archive.add(root, ".", filter=unshifted)
    image = registry.push("debian:1", OciImage(layer.getvalue()))
    with host.scratch_dir() as cache:
        settings = {"base_image": image, "cache_dir": cache}
        # Ahead of the server's start, which is not waited for that long.
        fill = sys.executable, "-m", "sandlot.backends.local.images.cache"
        subprocess.run(fill, env=environment(**settings), check=True)
        box = start_server(**settings).client().create()
    assert box.out("cat /marker; whoami; pwd; sudo -n whoami; which less; node -p 6*7") == (
        "1\nuser\n/workspace\nroot\n/usr/bin/less\n42\n"
    )
