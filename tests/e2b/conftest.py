import pytest

from tests.e2b import protocol


@pytest.fixture
def tenant(new_tenant):
    return new_tenant()


@pytest.fixture
def create(server, tenant):
    """Makes a sandbox of `tenant` through E2B's API. Arguments are the body."""
    return lambda **body: protocol.create(server, tenant, **body)


@pytest.fixture
def sandbox(create):
    return create()


@pytest.fixture(scope="module")
def shared(server):
    """A sandbox shared by the tests of a module. They must not interfere with each other."""
    with server.client() as client:
        sandbox = protocol.create(server, client, timeout=3600)
        yield sandbox
        client.delete(sandbox.path)
