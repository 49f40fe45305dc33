"""Debian 13's packages, unpacked into the cache. The machine's own apt sources and lists are not changed."""

import hashlib
import platform
import re
import shlex
import shutil
import subprocess

from sandlot.backends.local.host import build_atomically
from tests.support.host import CACHE
from tests.support.network import run_online
from tests.support.packages import ensure_installed

_SUITE = "trixie"
_HOME = CACHE / "debian13"
_PYTHON = (
    "python3.13-minimal libpython3.13-minimal libpython3.13-stdlib libc6 libgcc-s1 libstdc++6 libssl3t64 "
    "libsqlite3-0 libexpat1 libffi8 zlib1g libzstd1 libbz2-1.0 liblzma5 libuuid1"
)


def unpack_packages(*packages):
    """A directory with the files of these packages, without their dependencies. Fetched at the first call."""
    target = _HOME / hashlib.sha256(repr(sorted(packages)).encode()).hexdigest()[:16]
    with build_atomically(target) as scratch:
        if scratch:
            # New lists each time: a point release removes the files that older lists name.
            apt = scratch / "apt"
            for name in "lists/partial", "parts":
                (apt / name).mkdir(parents=True)
            (apt / "sources.list").write_text(f"deb {_mirror()} {_SUITE} main\n")
            run_online(["apt-get", *_options(apt), "update", "--error-on=any"])
            run_online(["apt-get", *_options(apt), "download", *packages], cwd=apt)
            for archive in apt.glob("*.deb"):
                subprocess.run(["dpkg-deb", "--extract", archive, scratch], check=True)
            shutil.rmtree(apt)
    return target


def runtimes():
    """A directory for the front of PATH, with runc, runsc, skopeo and umoci."""
    ensure_installed(patchelf="patchelf", runc="runc", skopeo="skopeo")  # the last two for their libraries
    root = unpack_packages("runc", "runsc", "skopeo", "umoci", "libc6")
    with build_atomically(target := root.with_name(f"{root.name}-bin")) as scratch:
        if scratch:
            for path in "sbin/runc", "bin/runsc", "bin/skopeo", "bin/umoci":
                shutil.copy(root / "usr" / path, scratch)
            # These two need a newer libc. A script that calls its loader will not do: runc executes itself.
            for name in "runc", "skopeo":
                loader = ["--set-interpreter", _loader(root)]
                subprocess.run(["patchelf", *loader, scratch / name], check=True)
                subprocess.run(
                    ["patchelf", "--force-rpath", "--set-rpath", loader[1].parent, scratch / name], check=True
                )
    return target


def python():
    """A script that runs Python 3.13 on Debian 13's own libraries. It has no pip.

    To install for it: `pip install --target DIR --python-version 3.13 --only-binary :all:`.
    """
    root = unpack_packages(*_PYTHON.split())
    with build_atomically(target := root.with_name(f"{root.name}-python")) as scratch:
        if scratch:
            loader = [_loader(root), "--library-path", _loader(root).parent]
            argv = [*loader, "--argv0", target / "python3", root / "usr/bin/python3.13"]
            (scratch / "python3").write_text(f'#!/bin/sh\nexec {shlex.join(map(str, argv))} "$@"\n')
            (scratch / "python3").chmod(0o755)
            (scratch / "pyvenv.cfg").write_text(f"home = {root}/usr/bin\n")
    return target / "python3"


def _loader(root):
    return next(root.glob(f"usr/lib/{platform.machine()}-linux-gnu/ld-linux*"))


def _mirror():
    """The Debian mirror that the machine's own sources name."""
    wanted = subprocess.check_output(["apt-get", "update", "--print-uris"], text=True)
    suite = platform.freedesktop_os_release()["VERSION_CODENAME"]
    mirrors = re.findall(rf"^'(\S+)/dists/{suite}/InRelease'", wanted, re.MULTILINE)
    return min(mirrors, key=lambda uri: not uri.endswith("/debian"))


def _options(directory):
    settings = {
        "Dir::Etc::SourceList": directory / "sources.list",
        "Dir::Etc::SourceParts": directory / "parts",
        "Dir::State::Lists": directory / "lists",
        "Dir::State::Status": "/dev/null",
        "Dir::Cache": directory,
        "APT::Sandbox::User": "root",  # apt's own account cannot enter the cache
    }
    return ["-qq", *(f"--option={name}={value}" for name, value in settings.items())]
