"""Runs `server`, and so `api`, `box` and `new_tenant`, in a simulated network with no route out."""

from contextlib import ExitStack

import pytest

from tests.support.fake_internet import PRIVATE, fake_internet
from tests.support.server import running_server


@pytest.fixture(scope="session")
def net():
    with fake_internet() as net:
        yield net


@pytest.fixture(scope="session")
def egress_server(net):
    indexes = {
        "PIP_INDEX_URL": "https://me:hunter2@mirror.test/simple",
        "npm_config_registry": "https://mirror.test/npm/",
    }
    settings = {"egress_open": f"opened.test:80 {PRIVATE}250", "egress_deny": "banned.test", "pool_size": 2}
    with ExitStack() as stack:
        with net.machine.entered():
            server = stack.enter_context(running_server(net.wrapper(**indexes), **settings))
        yield server


@pytest.fixture
def server(net, egress_server):
    with net.machine.entered():
        yield egress_server


@pytest.fixture
def start_server(net):
    with net.machine.entered(), ExitStack() as stack:
        yield lambda **settings: stack.enter_context(running_server(net.wrapper(), **settings))


@pytest.fixture(scope="session")
def site(net):
    return net.web("site.test")


@pytest.fixture(scope="session")
def other(net):
    return net.web("other.test")
