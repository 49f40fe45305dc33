"""A fake kubelet for clusters with no node. A thread runs each Pod's real agent on a loopback address.

Commands run on this machine, so tests use only harmless ones.
"""

import base64
import itertools
import json
import threading
from contextlib import ExitStack, closing, contextmanager, suppress

from tests.cluster.harness.api import Api
from tests.cluster.pods.kubelet import RUNNING
from tests.cluster.pods.support import agent
from tests.support import host

USER_AND_CWD = {"user": "root", "cwd": "/"}  # for a command, since this machine need not have the image's
_LISTEN = """
import socket
from sandlot.agent import tcp_listener
tcp_listener.listen = lambda port: (it := socket.create_server((%r, port))).setblocking(False) or it
"""
_addresses = (f"127.8.{number // 250}.{number % 250 + 1}" for number in itertools.count())


class Kubelet:
    def __init__(self, admin, directory):
        self.stalled = False  # while true, no Pod starts
        self.pause_lock = threading.Lock()  # while held, it makes no API requests
        self._admin, self._directory = admin, directory
        self._agents = {}  # by the Pod's uid

    def serve(self, ended):
        try:
            while not ended.wait(0.15):
                with self.pause_lock:
                    self._sync_pods()
        finally:
            for each in self._agents.values():
                each.close()

    def _sync_pods(self):
        pods = {pod["metadata"]["uid"]: pod for pod in self._admin.list("Pod")}
        for uid in self._agents.keys() - pods:
            self._agents.pop(uid).close()
        for uid in () if self.stalled else pods.keys() - self._agents:
            with suppress(AssertionError):  # it was deleted meanwhile
                self._run(uid, pods[uid])

    def _run(self, uid, pod):
        config, source = pod["spec"]["containers"][0]["env"]
        if secret := self._admin.get("Secret", source["valueFrom"]["secretKeyRef"]["name"]):
            token = bytes.fromhex(base64.b64decode(secret["data"]["token"]).decode())
            (state := self._directory / uid).mkdir()
            config, address = (
                json.loads(config["value"]) | {"state": str(state), "kept": {}},
                next(_addresses),
            )
            self._agents[uid] = stack = ExitStack()
            stack.enter_context(agent(config, token, before=_LISTEN % address))
            status = RUNNING | {"podIP": address}
            self._admin.patch("Pod", f"{pod['metadata']['name']}/status", {"status": status})


@contextmanager
def loopback_kubelet(space):
    with closing(Api(space.cluster.kubeconfig, space.name)) as admin, host.scratch_dir() as directory:
        kubelet, ended = Kubelet(admin, directory), threading.Event()
        thread = threading.Thread(target=kubelet.serve, args=[ended])
        thread.start()
        try:
            yield kubelet
        finally:
            ended.set()
            thread.join()
