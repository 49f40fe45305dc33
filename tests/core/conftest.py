import pytest

from tests.support.core import open_core


@pytest.fixture(scope="package")
async def shared_world():
    async with open_core(memory_reap_percent=0.1) as world:
        yield world


@pytest.fixture
async def world(shared_world):
    yield shared_world
    await shared_world.clear()
