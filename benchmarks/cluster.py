"""Measures two replicas on a real Kubernetes API server, with few sandboxes and with many.

Run: scripts/benchmark cluster [FEW MANY [EVENTS]]
"""

import asyncio
import base64
import random
import re
import statistics
import sys
import time
from collections import Counter, defaultdict
from contextlib import ExitStack
from pathlib import Path

import httpx

from benchmarks import cluster_seed
from sandlot.settings.schema import Settings
from tests.cluster.harness.cluster import ClusterNamespace
from tests.cluster.harness.session import ClusterHarness
from tests.support import host
from tests.support.client import ok
from tests.support.server import Server
from tests.support.waiting import until

ROUNDS = 300
PAGE = 50
IDLE = 60  # seconds
MAX_MEMORY_MIB = 500
_LEADER_WARMUP = 10  # seconds for the leader to start its background work
_LOOPBACK_SETTINGS = {
    "replica_listen": "127.0.0.1:0",
    "replica_address": "127.0.0.1",
    "pod_network_policy": "unenforced",
}


class Deployment:
    """A namespace with its sandboxes and its replicas."""

    def __init__(self, stack: ExitStack, space: ClusterNamespace, count: int) -> None:
        self.space, self.results = space, {"sandboxes": f"{count}"}
        self._stack = stack
        self._options = {**space.settings, "backend": "kubernetes", "secret_key": "s" * 32}
        self.settings = Settings(**self._options)
        self.sandboxes = asyncio.run(
            cluster_seed.add_sandboxes(self.settings, space.cluster.kubeconfig, count)
        )
        self.replicas: list[Server] = []

    def start_replica(self) -> float:
        """Start a replica, and return the seconds it took to become ready."""
        directory = self._stack.enter_context(host.scratch_dir())
        server = Server(directory, self._options | _LOOPBACK_SETTINGS)
        self._stack.callback(server.close)
        self._stack.callback(lambda: server.running and server.end())
        began = time.perf_counter()
        client = server.start().client()
        until(lambda: client.get("/readyz").is_success)
        self.replicas.append(server)
        return time.perf_counter() - began

    def peak_mib(self) -> float:
        texts = [Path(f"/proc/{server.process.pid}/status").read_text() for server in self.replicas]
        return max(int(re.findall(r"VmHWM:\s*(\d+)", text)[0]) for text in texts) / 1024

    def etcd_bytes(self, resource: str) -> int:
        """Return the size in etcd of this namespace's objects of one type, without old revisions."""
        key, total = f"/registry/{resource}/{self.space.name}/".encode(), 0
        end = base64.b64encode(key[:-1] + b"0").decode()
        with httpx.Client(base_url=self.space.cluster.etcd_url, trust_env=False, timeout=60) as etcd:
            while True:
                key_range = {"key": base64.b64encode(key).decode(), "range_end": end, "limit": 100}
                if not (
                    pairs := etcd.post("/v3/kv/range", json=key_range).raise_for_status().json().get("kvs")
                ):
                    return total
                total += sum(len(base64.b64decode(pair[part])) for pair in pairs for part in ("key", "value"))
                key = base64.b64decode(pairs[-1]["key"]) + b"\0"


def time_reads(deployments: list[Deployment]) -> None:
    """Time gets and list pages, alternating between deployments so that all see the same noise.

    Each page starts at a random position in the list.
    """
    times: dict[tuple[Deployment, str], list[float]] = defaultdict(list)
    clients, cursors, pick = {}, {}, random.Random(0).choice
    for deployment in deployments:
        key = ok(
            deployment.replicas[0]
            .client()
            .post("/v1/keys", json={"principal": cluster_seed.TENANT.principal})
        )
        clients[deployment], cursors[deployment] = deployment.replicas[1].client(key["key"]), [""]
        pages = (
            clients[deployment].get(f"/v1/sandboxes?limit={PAGE}&cursor={it}") for it in cursors[deployment]
        )
        for page in pages:
            assert {it["state"] for it in ok(page)} == {"running"}
            cursors[deployment] += filter(None, [page.headers.get("X-Next-Cursor")])
    before = {deployment: len(deployment.space.requests()) for deployment in deployments}
    for _ in range(ROUNDS):
        for deployment in deployments:
            for name, path in (
                ("get", f"/v1/sandboxes/{pick(deployment.sandboxes).id}"),
                (f"a page of {PAGE}", f"/v1/sandboxes?limit={PAGE}&cursor={pick(cursors[deployment])}"),
            ):
                began = time.perf_counter()
                response = clients[deployment].get(path)
                times[deployment, name].append(1000 * (time.perf_counter() - began))
                ok(response)
    for (deployment, name), samples in times.items():
        median = statistics.median(samples)
        deployment.results[f"{name}, median ms"] = f"{median:.2f}"
        deployment.results[f"{name}, ratio to the smallest"] = (
            f"{median / statistics.median(times[deployments[0], name]):.2f}"
        )
    for deployment in deployments:
        deployment.results["other requests during the reads"] = str(
            _count_requests(deployment, before[deployment])["other"]
        )


def _count_requests(deployment: Deployment, since: int) -> Counter[str]:
    """Count the replicas' requests in the API server's audit log, from entry `since` on."""
    counts: Counter[str] = Counter()
    for verb, resource, name in deployment.space.requests()[since:]:
        kind = "watch" if verb == "watch" else "Lease" if resource == "leases" else "other"
        counts[kind] += 1
        if kind == "other":
            print(f"unexpected: {verb} {resource} {name}", file=sys.stderr)
    return counts


def main(few: int = 500, many: int = 5000, events: int = 100_000) -> None:
    with ClusterHarness() as harness, ExitStack() as stack:
        deployments = [
            Deployment(stack, stack.enter_context(harness.private().space()), count) for count in (few, many)
        ]
        for deployment in deployments:
            for name, resource in (
                ("PVC", "persistentvolumeclaims"),
                ("Pod", "pods"),
                ("events", "configmaps"),
            ):
                deployment.results[f"etcd bytes per sandbox: {name}"] = str(
                    deployment.etcd_bytes(resource) // len(deployment.sandboxes)
                )
            deployment.results["start to ready, s"] = (
                f"{min(deployment.start_replica() for _ in range(2)):.1f}"
            )
        time.sleep(_LEADER_WARMUP)
        time_reads(deployments)
        before = {deployment: len(deployment.space.requests()) for deployment in deployments}
        time.sleep(IDLE)
        for deployment in deployments:
            counts = _count_requests(deployment, before[deployment])
            deployment.results |= {
                f"idle for {IDLE} s: {kind} requests": str(counts[kind])
                for kind in ("watch", "Lease", "other")
            }
            deployment.results["peak memory, MiB"] = f"{deployment.peak_mib():.0f}"
        deployment = deployments[-1]
        asyncio.run(cluster_seed.add_events(deployment.settings, deployment.sandboxes, events))
        deployment.results["with a full log: start to ready, s"] = f"{deployment.start_replica():.1f}"
        deployment.results["with a full log: peak memory, MiB"] = f"{deployment.peak_mib():.0f}"
        deployment.results["with a full log: size in etcd, MiB"] = (
            f"{deployment.etcd_bytes('configmaps') / 2**20:.1f}"
        )
        for name in deployment.results:
            print(f"{name:44}" + "".join(f"{it.results.get(name, ''):>10}" for it in deployments))
        assert deployment.peak_mib() < MAX_MEMORY_MIB


if __name__ == "__main__":
    main(*map(int, sys.argv[1:]))
