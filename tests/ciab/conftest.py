from contextlib import ExitStack

import pytest

from tests.ciab.client import Ciab
from tests.support import fake_models
from tests.support.fake_internet import fake_internet
from tests.support.server import running_server


@pytest.fixture(scope="session")
def net():
    with fake_internet() as net:
        yield net


@pytest.fixture(scope="session")
def model(net):
    """Make the model vendor's host name resolve to the fake model."""
    return net.web("api.anthropic.com", fake_models.FakeModelHandler)


@pytest.fixture(scope="session")
def ciab_server(net):
    (net.directory / "shared").mkdir()
    settings = {
        "listen": "127.0.0.1:7070 127.0.0.1:9090=ciab",
        "pool_size": 2,
        "publish_range": "21000-21009",
        "host_directories": net.directory / "shared",
    }
    with ExitStack() as stack:
        with net.machine.entered():
            server = stack.enter_context(running_server(net.wrapper(), **settings))
        yield server


@pytest.fixture
def server(net, ciab_server):
    """The server. It and its clients run on the fake internet."""
    with net.machine.entered():
        yield ciab_server


@pytest.fixture
def client_for(server, api):
    with ExitStack() as stack:
        yield lambda key, url=f"{server.url}/ciab": stack.enter_context(Ciab(url, key))


@pytest.fixture
def ciab(api, client_for):
    return client_for(api.key)


@pytest.fixture
def tenant(api, client_for):
    return client_for(api.new_key())


@pytest.fixture
def box(ciab):
    return ciab.create()
