"""Debian's docker-registry on loopback, and images made of a few files to put in it."""

import gzip
import hashlib
import io
import json
import os
import re
import shutil
import subprocess
import tarfile
import tempfile
from contextlib import contextmanager
from pathlib import Path

import httpx

from tests.support.packages import ensure_installed
from tests.support.waiting import until

LOGIN = {"username": "builder", "password": "open-sesame-1"}
OCI = "application/vnd.oci.image"


def entry(name, content=b"", mode=None, kind=tarfile.REGTYPE, **attributes):
    info = tarfile.TarInfo(name)
    info.type, info.size = kind, len(content)
    info.mode = mode if mode is not None else 0o755 if kind == tarfile.DIRTYPE else 0o644
    for attribute, value in attributes.items():
        setattr(info, attribute, value)
    return info, content


def folder(name, **attributes):
    return entry(name, kind=tarfile.DIRTYPE, **attributes)


def symlink(name, target):
    return entry(name, kind=tarfile.SYMTYPE, linkname=str(target))


def tar(*entries):
    buffer = io.BytesIO()
    with tarfile.open(fileobj=buffer, mode="w") as archive:
        for info, content in entries:
            archive.addfile(info, io.BytesIO(content))
    return buffer.getvalue()


def busybox(shell=True):
    """A layer with a static BusyBox: as all of its programs, or only as /bin/echo."""
    program = Path(shutil.which("busybox")).read_bytes()
    if not shell:
        return tar(folder("bin"), entry("bin/echo", program, 0o755))
    names = set(subprocess.check_output(["busybox", "--list"], text=True).split()) - {"busybox"}
    return tar(
        *(folder("bin"), folder("etc"), folder("tmp", mode=0o1777)),
        entry("bin/busybox", program, 0o755),
        entry("etc/passwd", b"root:x:0:0::/root:/bin/sh\napp:x:1234:2345::/tmp:/bin/sh\n"),
        *(symlink(f"bin/{name}", "busybox") for name in sorted(names)),
    )


def digest(data):
    return f"sha256:{hashlib.sha256(data).hexdigest()}"


class OciImage:
    """An OCI image. `config` has the specification's names, such as Env."""

    def __init__(self, *layers, architecture=None, **config):
        own = {"x86_64": "amd64", "aarch64": "arm64"}[os.uname().machine]
        self.layers, self.blobs = layers, {}
        rootfs = {"type": "layers", "diff_ids": [digest(layer) for layer in layers]}
        attributes = {"os": "linux", "architecture": architecture or own, "config": config, "rootfs": rootfs}
        self.config = json.dumps(attributes).encode()
        self.parts = [self._add(gzip.compress(it, 1, mtime=0), "layer.v1.tar+gzip") for it in layers]
        manifest = {
            "schemaVersion": 2,
            "config": self._add(self.config, "config.v1+json"),
            "layers": self.parts,
        }
        self.manifest = json.dumps({"mediaType": f"{OCI}.manifest.v1+json", **manifest}).encode()

    def _add(self, data, kind):
        self.blobs[digest(data)] = data
        return {"mediaType": f"{OCI}.{kind}", "digest": digest(data), "size": len(data)}

    def oci_archive(self):
        index = {"schemaVersion": 2, "manifests": [self._add(self.manifest, "manifest.v1+json")]}
        return tar(
            entry("oci-layout", b'{"imageLayoutVersion": "1.0.0"}'),
            entry("index.json", json.dumps(index).encode()),
            *(entry(f"blobs/{name.replace(':', '/')}", data) for name, data in self.blobs.items()),
        )

    def docker_archive(self):
        layers = {f"{number}/layer.tar": layer for number, layer in enumerate(self.layers)}
        manifest = [{"Config": "config.json", "RepoTags": ["saved:1"], "Layers": list(layers)}]
        files = {**layers, "config.json": self.config, "manifest.json": json.dumps(manifest).encode()}
        return tar(*(entry(name, data) for name, data in files.items()))


class Registry:
    def __init__(self, address, directory, login):
        self.address, self.directory = address, directory
        self._auth = tuple(login.values()) if login else None

    def push(self, name, oci_image):
        """`name` is a repository and a tag. Returns the whole reference."""
        repository, tag = name.split(":")
        base = f"http://{self.address}/v2/{repository}"
        with httpx.Client(auth=self._auth, trust_env=False, verify=False, timeout=120) as client:
            for id, data in oci_image.blobs.items():
                place = client.post(f"{base}/blobs/uploads/").raise_for_status().headers["location"]
                client.put(f"{place}&digest={id}", content=data).raise_for_status()
            kind = {"content-type": f"{OCI}.manifest.v1+json"}
            client.put(f"{base}/manifests/{tag}", content=oci_image.manifest, headers=kind).raise_for_status()
        return f"{self.address}/{name}"

    def blob(self, id):
        return next(self.directory.glob(f"**/blobs/sha256/*/{id.partition(':')[2]}/data"))


@contextmanager
def running_registry(login=None):
    ensure_installed(
        skopeo="skopeo", umoci="umoci", busybox="busybox-static", **{"docker-registry": "docker-registry"}
    )
    with tempfile.TemporaryDirectory() as name:
        directory = Path(name)
        config = {
            "version": "0.1",
            "storage": {"filesystem": {"rootdirectory": name}},
            "http": {"addr": "127.0.0.1:0"},
        }
        if login:
            ensure_installed(htpasswd="apache2-utils")
            subprocess.run(["htpasswd", "-Bbc", directory / "users", *login.values()], check=True)
            config["auth"] = {"htpasswd": {"realm": "test", "path": f"{name}/users"}}
        (directory / "config.yml").write_text(json.dumps(config))
        with (directory / "log").open("wb") as log:
            process = subprocess.Popen(
                ["docker-registry", "serve", directory / "config.yml"], stdout=log, stderr=log
            )
        try:
            found = until(lambda: re.search(r"listening on ([\d.:]+)", (directory / "log").read_text()))
            yield Registry(found[1], directory, login)
        finally:
            process.kill()
            process.wait()
