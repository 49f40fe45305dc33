"""A real browser, driven over its DevTools protocol. It can resolve no name but those of this machine."""

import itertools
import json
import os
import signal
import subprocess
from contextlib import contextmanager

import httpx
from websockets.sync.client import connect

from tests.support.packages import ensure_installed
from tests.support.waiting import TIMEOUT, until

_FLAGS = (
    "--headless",
    "--no-sandbox",  # it refuses root otherwise, and loads only the tests' own pages
    "--no-proxy-server",
    "--disable-gpu",
    "--disable-background-networking",
    "--disable-component-update",
    "--remote-debugging-port=0",
    "--ignore-certificate-errors",
)


class Tab:
    def __init__(self, socket):
        self._socket = socket
        self._ids = itertools.count()

    def open(self, url):
        self.run("window.left = true")
        self._call("Page.navigate", url=url)
        until(lambda: self.run("!window.left && document.readyState == 'complete'"))

    def run(self, script):
        """Evaluate JavaScript and return its awaited value, or None if it throws."""
        result = self._call("Runtime.evaluate", expression=script, awaitPromise=True, returnByValue=True)
        return None if "exceptionDetails" in result else result.get("result", {}).get("value")

    def _call(self, method, **params):
        id = next(self._ids)
        self._socket.send(json.dumps({"id": id, "method": method, "params": params}))
        while (message := json.loads(self._socket.recv(TIMEOUT))).get("id") != id:
            pass
        return message.get("result", {})

    @contextmanager
    def another(self):
        """A second tab of the same browser, in a window of its own so that both are visible."""
        id = self._call("Target.createTarget", url="about:blank", newWindow=True)["targetId"]
        host, port = self._socket.remote_address
        with connect(f"ws://{host}:{port}/devtools/page/{id}", proxy=None) as socket:
            yield Tab(socket)


@contextmanager
def running(profile, names="MAP *.test 127.0.0.1"):
    ensure_installed(chromium="chromium")
    resolver = f"--host-resolver-rules={names}, MAP * ~NOTFOUND, EXCLUDE 127.0.0.1, EXCLUDE *.localhost"
    command = ["chromium", *_FLAGS, resolver, f"--user-data-dir={profile}", "about:blank"]
    with subprocess.Popen(command, stderr=subprocess.DEVNULL, start_new_session=True) as process:
        try:
            notice = profile / "DevToolsActivePort"
            port = until(lambda: notice.exists() and notice.read_text()).split()[0]
            targets = f"http://127.0.0.1:{port}/json"
            pages = until(
                lambda: [it for it in httpx.get(targets, trust_env=False).json() if it["type"] == "page"]
            )
            with connect(pages[0]["webSocketDebuggerUrl"], proxy=None) as socket:
                yield Tab(socket)
        finally:
            os.killpg(process.pid, signal.SIGKILL)
