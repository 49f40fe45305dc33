from contextlib import ExitStack

import pytest

from tests.support.fake_internet import fake_internet
from tests.support.server import running_server


@pytest.fixture(scope="session")
def net():
    with fake_internet() as net:
        yield net


@pytest.fixture(scope="session")
def networked_server(net):
    with ExitStack() as stack:
        with net.machine.entered():
            server = stack.enter_context(running_server(net.wrapper(), pool_size=2))
        yield server


@pytest.fixture
def server(net, networked_server):
    """The server. It runs on the fake internet, and so do `api` and `new_tenant`."""
    with net.machine.entered():
        yield networked_server


@pytest.fixture
def start_server(net):
    with net.machine.entered(), ExitStack() as stack:
        yield lambda **settings: stack.enter_context(running_server(net.wrapper(), **settings))
