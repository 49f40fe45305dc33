import pytest

from sandlot import AsyncClient, Client, Sandbox
from tests.support.server import ADMIN_KEY


@pytest.fixture
def client(server, api):
    with Client(server.url, ADMIN_KEY) as client:
        yield client


@pytest.fixture
async def async_client(server, api):
    async with AsyncClient(server.url, ADMIN_KEY) as client:
        yield client


@pytest.fixture
def box(client):
    return Sandbox.create(client=client)
