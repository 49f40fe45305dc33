import os
from contextlib import ExitStack

import pytest
from hypothesis import HealthCheck, settings

pytest.register_assert_rewrite("tests.support")

from sandlot.backends.local import id_maps  # noqa: E402
from tests.support import network  # noqa: E402
from tests.support.server import running_server  # noqa: E402

settings.register_profile(
    "seeded", derandomize=True, database=None, deadline=None, suppress_health_check=list(HealthCheck)
)
settings.load_profile("seeded")


def pytest_configure(config):
    config.addinivalue_line("markers", "root: needs real root, and is left out for an ordinary account")


@pytest.hookimpl(trylast=True)
def pytest_collection_modifyitems(config, items):
    if not id_maps.is_root():
        config.hook.pytest_deselected(items=[it for it in items if it.get_closest_marker("root")])
        items[:] = [it for it in items if not it.get_closest_marker("root")]


def pytest_terminal_summary(terminalreporter):
    if not id_maps.is_root():
        terminalreporter.write_line(
            "Tests marked `root` were left out. To run them: sudo scripts/test -m root"
        )


@pytest.fixture(scope="session", autouse=True)
def own_network():
    if os.geteuid() == 0 and not id_maps.is_root():
        network.leave_host_network()


@pytest.fixture(scope="session")
def server():
    """Shared by every test that needs no settings of its own."""
    with running_server(pool_size=2) as server:
        yield server


@pytest.fixture
def start_server():
    """Starts a server with the given settings, for this test alone."""
    with ExitStack() as stack:
        yield lambda **settings: stack.enter_context(running_server(**settings))


@pytest.fixture
def api(server):
    """The operator's client for the shared server. Sandboxes that the test creates are deleted afterwards."""
    with server.client() as client:
        before = set(client.ids(all=True))
        yield client
        for id in {*client.ids(all=True), *client.ids(all=True, state="detached")} - before:
            client.post(f"/v1/sandboxes/{id}/purge")


@pytest.fixture
def new_tenant(server, api):
    """A factory for a new tenant's client. Its arguments go to the request that creates the key."""
    with ExitStack() as stack:
        yield lambda **key: stack.enter_context(server.client(api.new_key(**key)))


@pytest.fixture
def box(api):
    return api.create()


@pytest.fixture(scope="module")
def idle_box(server):
    """A sandbox shared by the tests of a module. They must not change it."""
    with server.client() as client:
        box = client.create()
        yield box
        box.delete()
