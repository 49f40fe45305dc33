"""The Kubernetes backend on real Pods, as the chart's ServiceAccount."""

from contextlib import asynccontextmanager

import pytest

from sandlot.kubernetes.backend import network_policies
from sandlot.kubernetes.client import metadata_keys
from tests.cluster.pods.support import BackendWithClient, settings_for

MARKS = [pytest.mark.cluster, pytest.mark.node, pytest.mark.timeout(1800)]


class Kubernetes:
    timeout = 300
    pace = 10

    def __init__(self, space):
        self.space = space

    def make(self):
        return BackendWithClient(settings_for(self.space, pod_schedule_timeout=self.timeout))

    def held_resources(self):
        kinds = "Pod", "PersistentVolumeClaim", "Secret", "NetworkPolicy"
        listed = {kind: self.space.admin.list(kind, labelSelector=metadata_keys.ROLE) for kind in kinds}
        return {
            kind: {it["metadata"]["name"] for it in found} - {network_policies.DEFAULT_DENY_NAME}
            for kind, found in listed.items()
        }


@asynccontextmanager
async def setup_backend(request):
    with request.getfixturevalue("node_cluster").space() as space:
        yield Kubernetes(space)
