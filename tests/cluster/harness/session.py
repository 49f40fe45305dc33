"""The clusters of one test run. Each is built and started on first use, and all stop together."""

import os
from contextlib import ExitStack
from functools import cached_property

from tests.cluster.harness import network, node, programs
from tests.cluster.harness.cluster import Cluster
from tests.cluster.harness.control_plane import control_plane
from tests.support.fake_internet import Namespace
from tests.support.packages import ensure_installed


class ClusterHarness(ExitStack):
    """In a benchmark, before starting threads: `with ClusterHarness() as h, h.private().space() as space`."""

    def __init__(self):
        super().__init__()
        path = os.environ.get("SANDLOT_TEST_KUBECONFIG")
        self._external = Cluster(path) if path else None
        self._outcomes = {}
        self.callback(network.leave)

    def any(self):
        return self._once("given", lambda: self._external) if self._external else self.private()

    def private(self):
        return self._once("private", self._start_private)

    def with_node(self):
        return self._once("node", self._start_node)

    @cached_property
    def _network(self):
        ensure_installed(ip="iproute2", nsenter="util-linux")
        if not self._external:
            return Namespace().fd
        return network.find(self._external.harness_info["network"]) if self._external.harness_info else None

    def _once(self, name, start):
        """Start a cluster once. Cache a failure too, so that later tests do not wait for it again."""
        network.enter(self._network)
        if name not in self._outcomes:
            try:
                self._outcomes[name] = start()
            except Exception as error:
                self._outcomes[name] = error
        if isinstance(outcome := self._outcomes[name], Exception):
            raise outcome
        return outcome

    def _start_private(self):
        with network.outside():
            programs.api_server()
            programs.etcd()
        return self.enter_context(control_plane())

    def _start_node(self):
        if self._network is not None:
            network.require_every_thread()
        if not self._external:
            return self.enter_context(node.running_cluster())
        cluster = node.NodeCluster(self._external.kubeconfig)
        cluster.settings()  # which builds this checkout's images
        return cluster
