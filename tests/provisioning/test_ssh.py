"""A clone over SSH, with OpenSSH's client in the sandbox and Dropbear on a test host."""

import re
import shutil
import subprocess
from pathlib import Path

import pytest

from tests.provisioning.git_host import GitHost
from tests.support.client import expect_error, ok
from tests.support.packages import ensure_installed
from tests.support.waiting import until

pytestmark = pytest.mark.slow


def new_key(path):
    subprocess.run(["ssh-keygen", "-qt", "ed25519", "-N", "", "-f", path], check=True)
    return path.read_text()


@pytest.fixture(scope="module")
def forge(net):
    ensure_installed(dropbear="dropbear-bin", ssh="openssh-client")
    forge = GitHost(net, "ssh-git.test", "", "")
    forge.commit("app.git", {"version": "1"})
    (forge.root / ".ssh").mkdir(mode=0o700)
    forge.key = new_key(forge.root / "key")
    shutil.copy(forge.root / "key.pub", forge.root / ".ssh/authorized_keys")
    (forge.root / "passwd").write_text(f"git:x:0:0::{forge.root}:/bin/sh\n")
    subprocess.run(
        ["dropbearkey", "-t", "ed25519", "-f", "host"], cwd=forge.root, check=True, capture_output=True
    )
    script = (
        f"mount --bind passwd /etc/passwd && exec dropbear -FEs -r host -P pid -p {forge.site.address}:22"
    )
    with subprocess.Popen(
        [*net.outside.wrapper, "unshare", "--mount", "sh", "-c", script], cwd=forge.root
    ) as it:
        try:
            until((forge.root / "pid").exists)
            yield forge
        finally:
            it.terminate()


def disk_with_ssh(tenant):
    """The host's client, with its own loader and libraries."""
    box, ssh = tenant.create(), shutil.which("ssh")
    libraries = re.findall(r"(/\S+) \(", subprocess.check_output(["ldd", ssh], text=True))
    for path in map(Path, [ssh, *libraries]):
        box.write(f"/opt/ssh/{path.name}", path.read_bytes(), user="root")
    box.write(
        "/usr/bin/ssh",
        b'#!/bin/sh\nexec /opt/ssh/ld-* --library-path /opt/ssh /opt/ssh/ssh "$@"',
        user="root",
    )
    box.out("chmod +x /usr/bin/ssh /opt/ssh/*", user="root")
    ok(box.delete(params={"keep_disk": True}))
    return box


def test_key_is_used_and_left_nowhere(new_tenant, forge):
    tenant = new_tenant()
    for name, value in ("right", forge.key), ("wrong", new_key(forge.root / "other")), ("token", "no key"):
        ok(tenant.post("/v1/credentials", json={"name": name, "value": value}))
    box = disk_with_ssh(tenant)

    def clone(credential):
        repository = {"url": "git@ssh-git.test:app.git", "credential": credential}
        return tenant.post("/v1/sandboxes", json={"id": box.id, "repositories": [repository], "wait": True})

    assert expect_error(clone("token"), 400)["field"] == "repositories.0.credential"
    assert "Permission denied" in expect_error(clone("wrong"), 502, "clone_failed")["message"]
    ok(clone("right"))
    assert box.out("cat app/version; ls -A /dev/shm") == "1"
    assert box.exec("grep -rqs PRIVATE /workspace /home /tmp")["exit_code"] == 1
