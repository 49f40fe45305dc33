"""A real server, in a process of its own."""

import atexit
import json
import os
import signal
import subprocess
import sys
import time
from contextlib import ExitStack, contextmanager

from sandlot.server.shutdown import STOP_SANDBOXES_SIGNAL
from sandlot.settings.data_dir import DataDir
from tests.support import host
from tests.support.client import Client
from tests.support.waiting import until

ADMIN_KEY = "e2b_" + "ad" * 20
_DEFAULTS = {
    "listen": "127.0.0.1:0",
    "admin_key": ADMIN_KEY,
    "pool_size": 0,
    "stop_grace": 2,
    # How full the machine is must not decide a test.
    "memory_floor_percent": 0,
    "memory_reap_percent": 0,
}


def environment(**settings):
    """This process's environment, with these settings instead of its own. None leaves a setting unset."""
    clean = {name: value for name, value in os.environ.items() if not name.startswith("SANDLOT_")}
    settings = {"cache_dir": host.CACHE, **settings}
    return clean | {
        f"SANDLOT_{name.upper()}": str(value) for name, value in settings.items() if value is not None
    }


class Server:
    def __init__(self, directory, settings, wrapper=()):
        """`wrapper` goes before the server's command line, as `nsenter` would."""
        self.data_dir = directory / "data"
        self.settings = {**_DEFAULTS, "data_dir": self.data_dir, **settings}
        self.process = None
        self._log = directory / "log"
        self._wrapper = list(wrapper)
        self._clients = []

    def start(self, arguments=("-m", "sandlot.server"), **settings):
        """Start the server and wait until it is ready. A restart uses the same port."""
        self.settings |= settings
        with self._log.open("ab") as log:
            self.process = subprocess.Popen(
                [*self._wrapper, sys.executable, *arguments],
                env=environment(**self.settings),
                stdin=subprocess.DEVNULL,
                stdout=log,
                stderr=log,
                start_new_session=True,
            )
        data = self._await_start()
        assert self.running, self._log.read_text()[-20_000:]
        self.urls = data.read_server_info()["urls"]
        self.url = self.urls[""]
        if self.settings["listen"] == _DEFAULTS["listen"]:
            self.settings["listen"] = self.url.partition("://")[2]
        return self

    def _await_start(self):
        data = DataDir(self.data_dir)
        until(lambda: data.read_server_info().get("pid") == self.process.pid or not self.running)
        return data

    @property
    def running(self):
        return self.process is not None and self.process.poll() is None

    def end(self, number=signal.SIGTERM):
        self.process.send_signal(number)
        return self.process.wait(120)

    def kill(self):
        self.end(signal.SIGKILL)

    def restart(self, **settings):
        self.kill()
        return self.start(**settings)

    def client(self, key=ADMIN_KEY, **options):
        self._clients.append(Client(self.url, key, **options))
        return self._clients[-1]

    def log(self):
        if self.running:
            time.sleep(0.1)  # the server buffers request logs for half this time
        lines = self._log.read_text().splitlines()
        return [json.loads(line) if line.startswith("{") else {"exception": line} for line in lines]

    def close(self):
        for client in self._clients:
            client.close()
        if self.running:
            self._await_start()  # Ctrl-C may have interrupted a start, when a signal would only kill it
        if not self.running and host.leaked_resources(self.data_dir):
            self.start()
        if self.running:
            assert self.end(STOP_SANDBOXES_SIGNAL) == 0, self._log.read_text()


_reusable_data_dirs = []
_at_exit = ExitStack()
atexit.register(_at_exit.close)


@contextmanager
def _reuse_images(data_dir):
    """Give a new server an earlier server's images, because linking them is the slowest part of a start."""
    if _reusable_data_dirs:
        _reusable_data_dirs.pop().rename(data_dir)
    yield
    leftover = _at_exit.enter_context(host.scratch_dir()) / "data"
    leftover.mkdir(0o700)
    (leftover / "local").mkdir(0o700)
    for name in "format", "local/images", "local/kits":
        (data_dir / name).rename(leftover / name)
    _reusable_data_dirs.append(leftover)


@contextmanager
def running_server(wrapper=(), **settings):
    """Run a server. Afterwards, assert that it leaked nothing and logged no exception."""
    with host.scratch_dir() as directory, _reuse_images(directory / "data"):
        server = Server(directory, settings, wrapper)
        try:
            yield server.start()
        finally:
            server.close()
        assert host.leaked_resources(server.data_dir) == {}
        assert [line["exception"] for line in server.log() if "exception" in line] == []
