"""A server that kills itself at a chosen step of its work.

A number written to the file `fuse`, beside the data directory, says after how many steps.
"""

import functools
import inspect
import os
import signal
import threading
from pathlib import Path

from sandlot.backends.local import compute, disk, launch
from sandlot.backends.local.backend import LocalBackend
from sandlot.backends.local.cgroups import Cgroup
from sandlot.server.serve import serve
from sandlot.settings.load import load
from sandlot.store.sqlite import SqliteStore

FUSE = Path(os.environ["SANDLOT_DATA_DIR"]).with_name("fuse")
LOCK = threading.Lock()
STEPS = [
    (SqliteStore, "save remove"),
    (LocalBackend, "create keep start stop delete"),
    (compute.Compute, "record connect disconnect"),
    (Cgroup, "limit kill"),
    (disk, "copy"),
    (launch, "_stage _run"),
]


def burn():
    with LOCK:
        if not FUSE.exists():
            return
        if left := int(FUSE.read_text()):
            FUSE.write_text(str(left - 1))
        else:
            FUSE.unlink()
            os.kill(os.getpid(), signal.SIGKILL)


def fused(step):
    def plain(*arguments, **options):
        result = step(*arguments, **options)
        burn()
        return result

    async def awaited(*arguments, **options):
        result = await step(*arguments, **options)
        burn()
        return result

    return functools.wraps(step)(awaited if inspect.iscoroutinefunction(step) else plain)


for owner, names in STEPS:
    for name in names.split():
        setattr(owner, name, fused(getattr(owner, name)))
serve(load())
