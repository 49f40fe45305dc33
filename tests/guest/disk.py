"""The guest's disk. All of it is made on the host and cached, because the guest may be emulated."""

import hashlib
import json
import logging
import shutil
import sys

from sandlot.backends.local.host import build_atomically, link_tree, remove_tree, run
from sandlot.backends.local.images import base_image, cache
from tests.support.host import CACHE
from tests.support.packages import ROOT

log = logging.getLogger(__name__)

CHECKOUT = "/sandlot"

_SUITE, _PYTHON = "bookworm", "3.11"
_PACKAGES = (
    "linux-image-cloud-amd64 systemd-sysv udev dbus libpam-systemd procps iproute2 ca-certificates "
    "python3 python3-venv runc e2fsprogs nftables mmdebstrap curl git skopeo umoci"
)
_ROOTLESS_PACKAGES = "uidmap", "dbus-user-session"
# The second disk is a tar archive of the checkout, with the script to run. The third is swap.
_FILES = {
    "etc/fstab": "/dev/vda / ext4 defaults 0 0\n/dev/vdc none swap defaults 0 0\n",
    "etc/hostname": "guest\n",
    "etc/hosts": "127.0.0.1 localhost guest\n::1 localhost\n",
    "etc/resolv.conf": "",
    "etc/systemd/system/job.service": f"""
[Unit]
Requires=dbus.service
After=dbus.service
SuccessAction=poweroff-immediate
FailureAction=poweroff-immediate

[Service]
User=root
WorkingDirectory={CHECKOUT}
ExecStart=sh -c 'tar -xf /dev/vdb && sh job; echo $? >/dev/ttyS2'
StandardOutput=tty
TTYPath=/dev/ttyS1
OOMPolicy=continue
""",
}
# What the virtual environment is made from.
_PROJECT = (
    "pyproject.toml README.md LICENSE requirements scripts src/sandlot/__init__.py "
    "src/sandlot/api/dashboard/static"
)


def ensure_disk():
    """A directory with `disk.img`, `vmlinuz` and `initrd.img`."""
    system, image = _system(_ROOTLESS_PACKAGES), cache.base(CACHE, None, cache.FIRST_ID)
    locks = [path.read_text() for path in (ROOT / "pyproject.toml", *sorted(ROOT.glob("requirements/*.txt")))]
    target = _cache_path("disk", system.name, cache.read_image(image).digest, image.name, locks, _FILES)
    with build_atomically(target) as scratch:
        if scratch:
            log.info("making the guest's disk")
            root = scratch / "root"
            link_tree(system / "root", root)
            for name, text in _FILES.items():
                (root / name).unlink(missing_ok=True)  # or the write would reach the other link
                (root / name).write_text(text)
            _install_project(root)
            (images := root / "root/.cache/sandlot/images").mkdir(parents=True)
            link_tree(image, images / image.name)
            for name in "vmlinuz", "initrd.img":
                shutil.copyfile(root / name, scratch / name)
            run("mke2fs", "-q", "-t", "ext4", "-d", root, scratch / "disk.img", "16G")
            remove_tree(root)
            for older in target.parent.glob("disk-*"):
                remove_tree(older)
    return target


def _cache_path(kind, *recipe):
    return CACHE / "guest" / f"{kind}-{hashlib.sha256(json.dumps(recipe).encode()).hexdigest()[:16]}"


def _system(more=()):
    target = _cache_path("system", _SUITE, packages := " ".join([_PACKAGES, *more]))
    with build_atomically(target) as scratch:
        if scratch:
            log.info("installing Debian for the guest; this takes a few minutes, once")
            options = "--mode=unshare", "--format=directory", "--variant=apt", f"--include={packages}"
            dates = run("apt-config", "dump", "Acquire::Check-Date", "Acquire::Check-Valid-Until")
            options += tuple(f"--aptopt={line}" for line in dates.splitlines())
            sources = base_image._apt_sources(_SUITE)  # with none, mmdebstrap takes Debian's own
            run("mmdebstrap", *options, _SUITE, scratch / "root", *sources, env=base_image._proxy_env())
    return target


def _install_project(root):
    """Use the project's own setup script, so that the guest has nothing left to install."""
    checkout = root / CHECKOUT.lstrip("/")
    checkout.mkdir()
    run("env", "-C", ROOT, "cp", "--recursive", "--parents", *_PROJECT.split(), checkout)
    wanted = f"--python-version={_PYTHON}", "--only-binary=:all:", "--no-deps", f"--dest={root}/wheels"
    run(sys.executable, "-m", "pip", "download", *wanted, "--requirement", ROOT / "requirements/dev.txt")
    (root / "dev/null").touch()  # the script only needs an empty file, and the guest mounts its own /dev
    offline = "PIP_NO_INDEX=1", "PIP_FIND_LINKS=/wheels", "PIP_NO_CACHE_DIR=1"
    base_image.run_in_chroot(
        root, "env", *offline, "bash", "-ec", f". {CHECKOUT}/scripts/setup.sh; need_venv dev"
    )
    remove_tree(root / "wheels")
