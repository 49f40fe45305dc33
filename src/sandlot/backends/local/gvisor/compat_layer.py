"""Files added over an image so that common programs work under gVisor."""

import shlex
from pathlib import Path

from sandlot.agent import gvisor_sudo
from sandlot.backends.local.gvisor import statx_library
from sandlot.backends.local.network.network_layer import resolve_in_root
from sandlot.backends.local.runtime import kit

_SUDO_SHIM_ARGV = (
    *kit.interpreter_argv(kit.MOUNT),
    "-c",
    "from sandlot.agent.gvisor_sudo import stand_in; stand_in()",
)


def layer_files(image: Path) -> dict[str, str]:
    found = {}
    if (image / resolve_in_root(image, gvisor_sudo.REAL_SUDO)).is_file():
        found["usr/local/bin/sudo"] = f'#!/bin/sh\nexec {shlex.join(_SUDO_SHIM_ARGV)} "$@"\n'
    # Without this, apt prints a harmless error.
    if (image / resolve_in_root(image, "etc/apt/apt.conf.d")).is_dir():
        found["etc/apt/apt.conf.d/90gvisor"] = 'Dpkg::Use-Pty "0";\n'
    if statx_library.is_supported():
        found["etc/ld.so.preload"] = f"{kit.MOUNT}/{statx_library.NAME}\n"
    return found
