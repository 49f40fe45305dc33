"""The agent's kit: an interpreter with its loader and libraries, so that an image needs none of them.

It is taken from the `base` image by hard links, and mounted read-only in every sandbox.
"""

import hashlib
import json
import os
import re
import shutil
from pathlib import Path

import sandlot.agent
from sandlot.backends.local import host
from sandlot.backends.local.gvisor import statx_library
from sandlot.backends.local.images.base_image import run_in_chroot

MOUNT = "/.sandlot/kit"
STATE = "/.sandlot/state"
LISTENER_FD = 3

_SOURCES = sorted(Path(sandlot.agent.__file__).parent.glob("*.py"))

_INSPECT_PYTHON = """
import glob, json, os, sys
library = os.path.dirname(os.__file__)
print(json.dumps([os.path.realpath(sys.executable), library, glob.glob(library + '/lib-dynload/*.so')]))
"""


def version(image_digest: str) -> str:
    sources = [image_digest.encode(), Path(__file__).read_bytes(), *(path.read_bytes() for path in _SOURCES)]
    return hashlib.sha256(b"\0".join([*sources, statx_library.build()])).hexdigest()[:16]


def agent_argv() -> list[str]:
    return [
        *interpreter_argv(MOUNT),
        "-c",
        f"from sandlot.agent.main import main; main({LISTENER_FD}, {STATE!r})",
    ]


def build(kit: Path, root: Path) -> None:
    python, library, extensions = json.loads(run_in_chroot(root, "python3", "-BIc", _INSPECT_PYTHON))
    linked = run_in_chroot(root, "ldd", python, *extensions)
    shared = dict(re.findall(r"^\s+(\S+) => (/\S+)", linked, re.MULTILINE))
    loader = re.findall(r"^\s+(/\S+) \(", linked, re.MULTILINE)[0]
    wanted = {"bin/python": python, "lib/ld.so": loader} | {
        f"lib/{name}": path for name, path in shared.items()
    }
    # Absolute symlinks are relative to the image's root, so resolve them in a chroot.
    real = run_in_chroot(root, "realpath", *wanted.values()).splitlines()

    modules = kit / "lib" / Path(library).name
    package = modules / "sandlot" / "agent"
    for directory in kit / "bin", package:
        directory.mkdir(parents=True)
    host.link_tree(root / library.lstrip("/"), modules)
    for name, path in zip(wanted, real, strict=True):
        os.link(root / path.lstrip("/"), kit / name)

    (kit / statx_library.NAME).write_bytes(statx_library.build())
    (kit / statx_library.NAME).chmod(0o755)
    (package.parent / "__init__.py").touch()
    for source in _SOURCES:
        shutil.copyfile(source, package / source.name)
    host.run(
        *interpreter_argv(str(kit)),
        "-m",
        "compileall",
        "-q",
        "--invalidation-mode=unchecked-hash",
        package.parent,
    )
    for made in kit, kit / "bin", kit / "lib", package.parent, *package.parent.rglob("*"):
        made.chmod(0o755 if made.is_dir() else 0o644)


def interpreter_argv(kit: str) -> tuple[str, ...]:
    loader = f"{kit}/lib/ld.so", "--inhibit-cache", "--library-path", f"{kit}/lib"
    return *loader, f"{kit}/bin/python", "-I", "-S", "-B", "-X", "utf8"
