"""`client` is parametrized over three servers: runc, gVisor and rootless."""

from contextlib import ExitStack

import pytest

from tests.rootless.account import temporary_account
from tests.rootless.conftest import serving
from tests.support.packages import ensure_installed
from tests.support.server import running_server

_SLOW = [pytest.mark.slow, pytest.mark.root, pytest.mark.timeout(900)]


@pytest.fixture(
    scope="module",
    params=["runc", pytest.param("gvisor", marks=_SLOW), pytest.param("rootless", marks=_SLOW)],
)
def client(request):
    with ExitStack() as stack:
        if request.param == "gvisor":
            ensure_installed(runsc="runsc")
            server = stack.enter_context(running_server(runtime="runsc"))
        elif request.param == "rootless":
            server = stack.enter_context(serving(stack.enter_context(temporary_account())))
        else:
            server = request.getfixturevalue("server")
        yield stack.enter_context(server.client(timeout=600))


@pytest.fixture
def create(client):
    """Makes sandboxes that have no network, and deletes them."""
    with ExitStack() as stack:

        def create(**body):
            box = client.create(network={"default": "deny"}, **body)
            stack.callback(box.delete)
            return box

        yield create


@pytest.fixture(scope="module")
def shared(client):
    box = client.create(network={"default": "deny"})
    yield box
    box.delete()
