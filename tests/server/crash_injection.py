"""A server that kills itself at a chosen step of its work.

The file `crash-countdown`, beside the data directory, holds the number of steps left before the crash.
"""

import functools
import inspect
import os
import signal
import threading
from pathlib import Path

from sandlot.backends.local.backend import LocalBackend
from sandlot.backends.local.cgroups.cgroup import Cgroup
from sandlot.backends.local.disks import loop_devices
from sandlot.backends.local.runtime import container, launch
from sandlot.server.serve import serve
from sandlot.settings.load import load
from sandlot.store.sqlite import SqliteStore

COUNTDOWN_FILE = Path(os.environ["SANDLOT_DATA_DIR"]).with_name("crash-countdown")
LOCK = threading.Lock()
STEPS = [
    (SqliteStore, "save remove"),
    (LocalBackend, "create keep start stop delete"),
    (container.Container, "record connect disconnect"),
    (Cgroup, "limit kill"),
    (loop_devices, "copy"),
    (launch, "_stage _run"),
]


def count_step():
    with LOCK:
        if not COUNTDOWN_FILE.exists():
            return
        if left := int(COUNTDOWN_FILE.read_text()):
            COUNTDOWN_FILE.write_text(str(left - 1))
        else:
            COUNTDOWN_FILE.unlink()
            os.kill(os.getpid(), signal.SIGKILL)


def with_countdown(step):
    def plain(*arguments, **options):
        result = step(*arguments, **options)
        count_step()
        return result

    async def awaited(*arguments, **options):
        result = await step(*arguments, **options)
        count_step()
        return result

    return functools.wraps(step)(awaited if inspect.iscoroutinefunction(step) else plain)


for owner, names in STEPS:
    for name in names.split():
        setattr(owner, name, with_countdown(getattr(owner, name)))
serve(load())
