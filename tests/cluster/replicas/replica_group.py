"""Real server processes in one namespace, as the chart's ServiceAccount, with round-robin clients."""

import itertools
import signal
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager

import httpx

from sandlot.settings.data_dir import DataDir
from tests.support import host
from tests.support.client import Client
from tests.support.server import ADMIN_KEY, Server
from tests.support.waiting import until

LEASE = 8  # seconds
SMALL = {"default_cpu": 1, "default_memory_mb": 256, "default_disk_gb": 0.25}
_SETTINGS = {
    "backend": "kubernetes",
    "secret_key": "s" * 32,
    "replica_listen": "127.0.0.1:0",
    "replica_lease": LEASE,
    "replica_drain": 0,
    "pod_network_policy": "unenforced",
    "pod_schedule_timeout": 600,  # some tests keep a Pod from starting
    "preview_listen": "127.0.0.1:0",
    "stop_grace": 1,
    **SMALL,
}


class Replica(Server):
    @property
    def is_leader(self):
        with Client(self.url, ADMIN_KEY) as client:
            return "sandlot_leader 1.0" in client.get("/metrics").text

    @property
    def preview_port(self):
        return DataDir(self.data_dir).read_server_info()["preview_port"]

    def close(self):
        for client in self._clients:
            client.close()
        if self.running:
            self.process.send_signal(signal.SIGCONT)
            assert self.end() == 0, self._log.read_text()


class _RoundRobinTransport(httpx.HTTPTransport):
    """Acts as a load balancer with no sticky sessions."""

    def __init__(self, group):
        super().__init__(verify=False)
        self._replicas, self._counter = group, itertools.count()

    def handle_request(self, request):
        live = self._replicas.live
        request.url = request.url.copy_with(port=httpx.URL(live[next(self._counter) % len(live)].url).port)
        return super().handle_request(request)


class ReplicaGroup:
    def __init__(self, space, directory, settings):
        self.space, self.admin = space, space.admin
        self.replicas, self._clients = [], []
        self._directory, self._settings = directory, _SETTINGS | space.settings | settings

    @property
    def live(self):
        return [each for each in self.replicas if each.running]

    @property
    def url(self):
        return self.live[0].url

    def new(self, **settings):
        (directory := self._directory / str(len(self.replicas))).mkdir()
        self.replicas.append(Replica(directory, self._settings | settings))
        return self.replicas[-1]

    def pair(self):
        """Return the leader and another replica, starting them if needed."""
        for _ in range(2 - len(self.live)):
            self.new().start()
        leader = until(lambda: next((each for each in self.live if each.is_leader), None))
        return leader, next(each for each in self.live if each is not leader)

    def client(self, key=ADMIN_KEY):
        """Return a client that sends each request to the next replica."""
        self._clients.append(Client(self.url, key, transport=_RoundRobinTransport(self)))
        return self._clients[-1]

    def locks(self):
        names = (each["metadata"]["name"] for each in self.admin.list("Lease"))
        return [name for name in names if name.startswith("sandlot-lock-")]

    def close(self):
        for client in self._clients:
            client.close()
        run_concurrently(*(each.close for each in self.replicas))


def run_concurrently(*calls):
    with ThreadPoolExecutor(len(calls) or 1) as pool:
        return list(pool.map(lambda call: call(), calls))


@contextmanager
def running_replicas(space, **settings):
    """Yield a ReplicaGroup. At the end, assert that no replica logged an exception."""
    with host.scratch_dir() as directory:
        group = ReplicaGroup(space, directory, settings)
        try:
            yield group
        finally:
            group.close()
            for each in filter(lambda it: it.process, group.replicas):
                print(*(line for line in each.log() if line.get("level") != "info"), sep="\n")
        logs = (line for each in group.replicas if each.process for line in each.log())
        assert [line["exception"] for line in logs if "exception" in line] == []
