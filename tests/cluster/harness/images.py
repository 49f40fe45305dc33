"""The Containerfile's images, built by buildah on a parent that mmdebstrap makes, and cached."""

import hashlib
import json
import logging
import os
import sys
import time
from functools import cache

from sandlot.backends.local.host import build_atomically, remove_tree, run
from sandlot.backends.local.images import base_image, base_recipe
from tests.cluster.harness import network, programs
from tests.support.host import scratch_dir
from tests.support.packages import ROOT, ensure_installed

log = logging.getLogger(__name__)

_HOME = programs.HOME / "images"
_CACHE_TTL = 86400  # seconds after its last use
_INPUTS = {
    "base": [
        "deploy/images/base.py",
        "src/sandlot/backends/local/images/base_*",
        "src/sandlot/agent/login_*",
    ],
    "kit": ["deploy/images/kit.py", "src/sandlot/agent/*.py"],
    "server": ["pyproject.toml", "requirements/run.txt", "scripts/build_backend.py", "src/**/*"],
}
_PACKAGES = {  # that each image installs with pip, and the file that names them
    "base": ("src/sandlot/backends/local/images/base_recipe.py", base_recipe.NODE_WHEEL),
    "server": ("requirements/run.txt", f"--requirement={ROOT}/requirements/run.txt"),
}


def buildah(*arguments):
    """Run buildah with a private image store and mount namespace."""
    ensure_installed(buildah="buildah")
    _HOME.mkdir(parents=True, exist_ok=True)
    with scratch_dir() as state:
        store = f"--root={_HOME}/store", f"--runroot={state}", "--storage-driver=overlay"
        argv = "--mount", "buildah", *store, *arguments
        return run("unshare", *argv, env={"BUILDAH_ISOLATION": "chroot", **base_image._proxy_env()}).strip()


def _hash(*patterns):
    files = sorted(path for pattern in patterns for path in ROOT.glob(pattern))
    kept = (path for path in files if path.is_file() and path.suffix != ".pyc")
    digests = [[str(path.relative_to(ROOT)), hashlib.sha256(path.read_bytes()).hexdigest()] for path in kept]
    return hashlib.sha256(json.dumps(digests).encode()).hexdigest()[:16]


def _parent():
    target = _HOME / f"parent-{programs.SUITE}"
    with build_atomically(target) as scratch:
        if scratch:
            ensure_installed(mmdebstrap="mmdebstrap")
            log.info("installing Debian as the images' parent")
            dates = run(
                "apt-config", "dump", "Acquire::Check-Date", "Acquire::Check-Valid-Until"
            ).splitlines()
            options = ["--mode=unshare", "--variant=apt", *(f"--aptopt={line}" for line in dates)]
            options += [f"--dpkgopt=path-exclude=/usr/share/{name}/*" for name in ("doc", "locale", "man")]
            archive = scratch / "root.tar"
            run(
                "mmdebstrap",
                *options,
                programs.SUITE,
                archive,
                *programs.sources(),
                env=base_image._proxy_env(),
            )
            (scratch / "Containerfile").write_text("FROM scratch\nADD root.tar /\n")
            buildah("build", "--tag=localhost/parent", f"--iidfile={scratch}/id", scratch)
            remove_tree(archive)
    return "localhost/parent"


def _wheels(name):
    """Return build options that supply wheels downloaded on this machine, leaving no trace in the image."""
    source, packages = _PACKAGES[name]
    target = _HOME / f"wheels-{_hash(source)}"
    with build_atomically(target) as scratch:
        if scratch:
            wanted = "--python-version=3.11", "--only-binary=:all:", "--no-deps", f"--dest={scratch}"
            run(sys.executable, "-m", "pip", "download", *wanted, packages)
            (scratch / "pip.conf").write_text("[global]\nno-index = true\nfind-links = /mnt\n")
    return f"--volume={target}:/mnt:ro", f"--volume={target}/pip.conf:/etc/pip.conf:ro"


@cache
def build(name):
    """Build a Containerfile target from this checkout, and return the image id."""
    target = _HOME / f"{name}-{_hash('Containerfile', *_INPUTS[name])}"
    with network.outside(), build_atomically(target) as scratch:
        if scratch:
            options = f"--build-arg=PARENT={_parent()}", *(_wheels(name) if name in _PACKAGES else ())
            log.info("building the %s image", name)
            buildah("build", "--layers", *options, f"--target={name}", f"--iidfile={scratch}/id", ROOT)
            _prune_unused(name, _id(scratch))
    os.utime(target)
    return _id(target)


def _id(target):
    return (target / "id").read_text().removeprefix("sha256:")


def _prune_unused(name, newest):
    """Remove old images. Each source change builds a new one, and they would fill the disk."""
    every = set(_HOME.glob(f"{name}-*"))
    unused = {target for target in every if target.stat().st_mtime < time.time() - _CACHE_TTL}
    ids = set(map(_id, unused)) - {newest, *map(_id, every - unused)}
    for target in unused:
        remove_tree(target)
    if ids:
        buildah("rmi", "--force", *ids)


def tagged(name):
    return f"sandlot/{name}:{build(name)[:16]}"
