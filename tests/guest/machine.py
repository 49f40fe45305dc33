"""Boots the guest VM, runs `scripts/test` in it with this script's arguments, and exits with its code."""

import compileall
import logging
import os
import shlex
import subprocess
import sys
from pathlib import Path

from sandlot.backends.local.host import find_program, run
from sandlot.model.errors import SetupError
from tests.guest import disk
from tests.support.host import scratch_dir
from tests.support.packages import ROOT

_KERNEL_OPTIONS = "root=/dev/vda rw console=ttyS0 panic=-1 mitigations=off systemd.unit=job.service"


def _pack(scratch, arguments):
    command = shlex.join(["scripts/test", "-n0", *arguments])  # one CPU, and some tests watch the whole host
    (scratch / "job").write_text(f"SANDLOT_TEST_GUEST=1 {command}\n")
    compileall.compile_dir(ROOT / "src", quiet=1)
    names = [path.name for path in ROOT.iterdir() if not path.name.startswith(".")]
    run("tar", "-cf", scratch / "checkout.tar", "-C", ROOT, *names, "-C", scratch, "job")
    with open(scratch / "swap", "wb") as swap:
        swap.truncate(1 << 30)
    run("mkswap", scratch / "swap")


def _accelerator_flags():
    # Some cloud machines have a /dev/kvm with no hardware behind it, on which a stock kernel hangs.
    hardware = {"vmx", "svm"} & set(Path("/proc/cpuinfo").read_text().split())
    if hardware and os.access("/dev/kvm", os.W_OK):
        return "-accel", "kvm"
    # The guest's clock counts instructions, so no deadline in it passes because emulation is slow.
    return "-accel", "tcg", "-icount", "shift=0"


def _boot(built, scratch):
    drives = f"{built}/disk.img,snapshot=on", "checkout.tar,readonly=on", "swap"
    argv = [
        find_program("qemu-system-x86_64"),
        *("-nodefaults", "-nic", "none", "-display", "none", "-no-reboot"),
        *(*_accelerator_flags(), "-smp", "1", "-m", "3G"),
        *("-kernel", built / "vmlinuz", "-initrd", built / "initrd.img", "-append", _KERNEL_OPTIONS),
        *("-serial", "file:console", "-serial", "stdio", "-serial", "file:status"),
        *(f for drive in drives for f in ("-drive", f"if=virtio,format=raw,cache=unsafe,file={drive}")),
    ]
    subprocess.run(argv, cwd=scratch, stdin=subprocess.DEVNULL, check=True)


def _main():
    logging.basicConfig(level=logging.INFO, format="sandlot: %(message)s")
    os.umask(0o022)
    built = disk.ensure_disk()
    with scratch_dir() as scratch:
        _pack(scratch, sys.argv[1:])
        logging.info("booting the guest")
        _boot(built, scratch)
        if status := (scratch / "status").read_text().strip():
            return int(status)
        console_tail = (scratch / "console").read_text(errors="replace")[-4000:]
        raise SetupError(f"the guest ended before its tests did. The last on its console:\n{console_tail}")


if __name__ == "__main__":
    try:
        sys.exit(_main())
    except SetupError as error:
        sys.exit(f"sandlot: {error}")
