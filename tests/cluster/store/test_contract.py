import pytest

from tests.store.contract import StoreContract


class TestKubernetes(StoreContract):
    @pytest.fixture
    async def store(self, namespace):
        return await namespace.store()


class TestKubernetesWithLostAnswers(StoreContract):
    @pytest.fixture
    async def store(self, namespace):
        store = await namespace.store()
        store.faults.drop_responses()
        return store
