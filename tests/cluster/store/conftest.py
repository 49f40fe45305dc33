from contextlib import AsyncExitStack

import pytest

from sandlot.kubernetes.client.cluster import Cluster
from sandlot.kubernetes.store import reconciler
from sandlot.kubernetes.store.store import KubernetesStore
from sandlot.settings.schema import Settings
from tests.cluster.store.fault_proxy import FaultProxy


class StoreNamespace(AsyncExitStack):
    """A namespace, with clients and stores that share nothing else."""

    def __init__(self, space):
        super().__init__()
        self.space, self.admin = space, space.admin

    def settings(self, **settings):
        return Settings(**{**self.space.settings, "secret_key": "s" * 32, **settings})

    def client(self, **settings):
        cluster = Cluster(self.settings(**settings))
        cluster.wire = FaultProxy(cluster)
        self.push_async_callback(cluster.close)
        return cluster

    async def store(self, **settings):
        cluster = self.client(**settings)
        store = KubernetesStore(cluster, self.settings(**settings))
        store.wire = cluster.wire
        self.push_async_callback(store.close)
        await store.open()
        return store

    def names(self, kind, role):
        return [
            each["metadata"]["name"] for each in self.admin.list(kind, labelSelector=f"sandlot/role={role}")
        ]


@pytest.fixture
async def site(private_space):
    async with StoreNamespace(private_space) as site:
        yield site


@pytest.fixture
async def pair(site):
    return await site.store(), await site.store()


@pytest.fixture
def hasty(monkeypatch):
    """What a writer has left is mended almost at once."""
    monkeypatch.setattr(reconciler, "GRACE", 0.3)
