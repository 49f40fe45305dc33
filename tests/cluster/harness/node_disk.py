"""The node's disk: the test guest's Debian, with containerd, and the `base` image unpacked."""

import hashlib
import logging
import shutil

from sandlot.backends.local.host import build_atomically, link_tree, remove_tree, run
from tests.cluster.harness import images, programs
from tests.guest import disk
from tests.support.packages import ensure_installed

log = logging.getLogger(__name__)

_PACKAGES = "containerd", "containernetworking-plugins"
# Everything else is on a second disk, so that changing it does not rebuild the first.
_INIT = "#!/bin/sh\nmkdir /node && cd /node && tar -xf /dev/vdb && exec sh init.sh\n"
# Unpacking takes seconds here, and minutes under emulation.
_IMPORT = """
mount --bind "$0" "$0" && mount -t proc proc "$0/proc" && mount -t tmpfs tmpfs "$0/run"
mount --rbind /dev "$0/dev"
exec chroot "$0" sh -ec '
    export PATH=/opt/node/usr/bin:$PATH
    echo "disabled_plugins = [\\"cri\\"]" >/run/containerd.toml
    containerd --config /run/containerd.toml 2>/run/containerd.log &
    ctr --connect-timeout 120s --namespace k8s.io images import /base.tar
    kill $! && wait'
"""


def ensure_disk():
    """A directory with `disk.img`, `vmlinuz` and `initrd.img`."""
    ensure_installed(mmdebstrap="mmdebstrap", mke2fs="e2fsprogs")
    system, base = disk._system(), images.tagged("base")
    recipe = repr([system.name, base, _PACKAGES, _INIT])
    target = programs.HOME / f"disk-{hashlib.sha256(recipe.encode()).hexdigest()[:16]}"
    with build_atomically(target) as scratch:
        if scratch:
            log.info("making the node's disk")
            root = scratch / "root"
            link_tree(system / "root", root)
            programs.unpack(root / "opt/node", *_PACKAGES)
            (root / "node-init").write_text(_INIT)
            (root / "node-init").chmod(0o755)
            images.buildah("push", images.build("base"), f"docker-archive:{root}/base.tar:localhost/{base}")
            run("unshare", "--mount", "--net", "--pid", "--fork", "sh", "-ec", _IMPORT, root)
            remove_tree(root / "base.tar")
            for name in "vmlinuz", "initrd.img":
                shutil.copyfile(root / name, scratch / name)
            run("mke2fs", "-q", "-t", "ext4", "-O", "^has_journal", "-d", root, scratch / "disk.img", "64G")
            remove_tree(root)
            for older in target.parent.glob("disk-*"):
                remove_tree(older)
    return target
