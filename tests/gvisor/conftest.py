"""`server` runs every sandbox on gVisor, on the fake internet."""

from contextlib import ExitStack

import pytest

from tests.support.fake_internet import fake_internet
from tests.support.packages import ensure_installed
from tests.support.server import running_server


@pytest.fixture(scope="session")
def net():
    ensure_installed(runsc="runsc")
    with fake_internet() as net:
        yield net


@pytest.fixture(scope="session")
def site(net):
    return net.web("site.test")


@pytest.fixture(scope="session")
def gvisor_server(net):
    with ExitStack() as stack:
        with net.machine.entered():
            server = stack.enter_context(running_server(net.wrapper(), runtime="runsc", pool_size=0))
        yield server


@pytest.fixture
def server(net, gvisor_server):
    with net.machine.entered():
        yield gvisor_server


@pytest.fixture
def start_server(net):
    with net.machine.entered(), ExitStack() as stack:
        yield lambda **settings: stack.enter_context(running_server(net.wrapper(), **settings))
