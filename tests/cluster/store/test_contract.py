import pytest

from tests.store.contract import StoreContract


class TestKubernetes(StoreContract):
    @pytest.fixture
    async def store(self, site):
        return await site.store()


class TestKubernetesWithLostAnswers(StoreContract):
    @pytest.fixture
    async def store(self, site):
        store = await site.store()
        store.wire.drop_responses()
        return store
