"""Real package managers under the default policy, against a company's mirror on a private address."""

import io
import json
import os
import shutil
import subprocess
import tarfile
import zipfile
from functools import partial
from pathlib import Path

import pytest

from tests.support.fake_internet import PRIVATE, FileHandler
from tests.support.packages import ensure_installed


@pytest.fixture(scope="module")
def mirror(net):
    (directory := net.directory / "mirror").mkdir()
    net.web("mirror.test", partial(FileHandler, directory=directory), network=PRIVATE)
    net.web("public.test", partial(FileHandler, directory=directory))
    return directory


def shell(directory, script):
    subprocess.run(["sh", "-ec", script], cwd=directory, check=True, capture_output=True, umask=0o022)


def test_pip_uses_the_hosts_index_without_its_password(new_tenant, mirror):
    (mirror / "simple/tiny").mkdir(parents=True)
    with zipfile.ZipFile(mirror / "simple/tiny/tiny-1-py3-none-any.whl", "w") as wheel:
        wheel.writestr("tiny.py", "print(42)")
        wheel.writestr("tiny-1.dist-info/METADATA", "Metadata-Version: 2.1\nName: tiny\nVersion: 1\n")
        wheel.writestr("tiny-1.dist-info/WHEEL", "Wheel-Version: 1.0\nRoot-Is-Purelib: true\n")
        wheel.writestr("tiny-1.dist-info/RECORD", "")
    box = new_tenant().create()
    assert box.out("pip install -q tiny && python -m tiny") == "42\n"
    assert "hunter2" not in box.out("env; cat /etc/pip.conf")


def test_git_clones_with_and_without_a_secret(new_tenant, mirror):
    ensure_installed(git="git")
    commit = "git -c user.name=test -c user.email=test@example.test commit -m first"
    shell(mirror, f"git init repo; cd repo; echo 42 > answer; git add .; {commit}; git update-server-info")
    for network in {}, {"headers": {"public.test": {"Authorization": "Basic eA=="}}}:
        box = new_tenant().create(network=network)
        assert box.out("git clone -q https://public.test/repo/.git && cat repo/answer") == "42\n"


@pytest.mark.slow
def test_apt_installs_and_the_ca_survives_a_new_bundle(new_tenant, mirror):
    box = new_tenant().create(network={"headers": {"public.test": {"X-Key": "k"}}})
    control = "Package: tiny\nVersion: 1\nArchitecture: all\nMaintainer: test\nDescription: tiny\n"
    box.write("tiny/DEBIAN/control", control)
    box.write("tiny/opt/answer", "42\n")
    box.out("dpkg-deb --build tiny")
    (mirror / "tiny.deb").write_bytes(package := box.read("tiny.deb"))
    digest = box.out("sha256sum tiny.deb").split()[0]
    (mirror / "Packages").write_text(
        f"{control}Filename: ./tiny.deb\nSize: {len(package)}\nSHA256: {digest}\n"
    )
    box.out("update-ca-certificates --fresh", user="root")
    for source in "http://public.test", "https://public.test", "https://mirror.test":
        box.write("/etc/apt/sources.list", f"deb [trusted=yes] {source}/ ./\n", user="root")
        script = "apt-get update && apt-get install -y tiny && cat /opt/answer && dpkg -r tiny"
        assert "\n42\n" in box.out(script, user="root")


@pytest.mark.slow
def test_npm_uses_the_hosts_registry_and_node_trusts_the_ca(new_tenant, mirror):
    """With the host's own node and npm, copied in."""
    ensure_installed(node="nodejs", npm="npm")
    (mirror / "npm").mkdir()
    manifest = {"name": "tiny", "version": "1.0.0"}
    with tarfile.open(mirror / "npm/tiny.tgz", "w:gz") as archive:
        for name, text in ("package.json", json.dumps(manifest)), ("index.js", "console.log(42)"):
            entry = tarfile.TarInfo(f"package/{name}")
            entry.size = len(text)
            archive.addfile(entry, io.BytesIO(text.encode()))
    versions = {"1.0.0": manifest | {"dist": {"tarball": "https://public.test/npm/tiny.tgz"}}}
    (mirror / "npm/tiny").write_text(json.dumps({"name": "tiny", "versions": versions}))

    box = new_tenant().create(network={"headers": {"public.test": {"X-Key": "k"}}})
    node, npm = (Path(os.path.realpath(shutil.which(name))) for name in ("node", "npm"))
    linked = subprocess.run(["ldd", node], capture_output=True, text=True, check=True).stdout.split()
    libraries = [
        word for word in linked if word.startswith("/") and box.exec(["test", "-e", word])["exit_code"]
    ]
    parts = [node, npm.parents[1], "/usr/share/nodejs", *libraries]
    subprocess.run(["tar", "-chf", mirror / "node.tar", "--ignore-failed-read", *parts], capture_output=True)
    box.out("curl -sf http://public.test/node.tar | tar -xC / --keep-directory-symlink", user="root")
    assert box.out(f"{node} {npm} install --no-audit tiny >&2 && {node} node_modules/tiny") == "42\n"
