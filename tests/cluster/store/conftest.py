from contextlib import AsyncExitStack

import pytest

from sandlot.kubernetes.client.cluster import Cluster
from sandlot.kubernetes.store import reconciler
from sandlot.kubernetes.store.store import KubernetesStore
from sandlot.settings.schema import Settings
from tests.cluster.store.fault_proxy import FaultProxy


class StoreNamespace(AsyncExitStack):
    """A namespace, with clients and stores that are independent of each other."""

    def __init__(self, space):
        super().__init__()
        self.space, self.admin = space, space.admin

    def settings(self, **settings):
        return Settings(**{**self.space.settings, "secret_key": "s" * 32, **settings})

    def client(self, **settings):
        cluster = Cluster(self.settings(**settings))
        cluster.faults = FaultProxy(cluster)
        self.push_async_callback(cluster.close)
        return cluster

    async def store(self, **settings):
        cluster = self.client(**settings)
        store = KubernetesStore(cluster, self.settings(**settings))
        store.faults = cluster.faults
        self.push_async_callback(store.close)
        await store.open()
        return store

    def names(self, kind, role):
        return [
            each["metadata"]["name"] for each in self.admin.list(kind, labelSelector=f"sandlot/role={role}")
        ]


@pytest.fixture
async def namespace(private_space):
    async with StoreNamespace(private_space) as namespace:
        yield namespace


@pytest.fixture
async def pair(namespace):
    return await namespace.store(), await namespace.store()


@pytest.fixture
def fast_reconcile(monkeypatch):
    """Make the reconciler finish interrupted writes almost immediately."""
    monkeypatch.setattr(reconciler, "GRACE", 0.3)
