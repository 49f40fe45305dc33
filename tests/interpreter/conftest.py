import pytest

from sandlot import Client, Sandbox
from tests.support.server import ADMIN_KEY


@pytest.fixture(scope="package")
def built(server):
    """The shared server, once it has built the template from the machine's package index."""
    with Client(server.url, ADMIN_KEY) as client:
        Sandbox.create(client=client, template="code-interpreter").delete()
    return server


@pytest.fixture(scope="module")
def lab(built):
    """A sandbox shared by the tests of a module."""
    with built.client() as client:
        box = client.create(template="code-interpreter", env={"KEPT": "sandbox"})
        yield box
        box.delete()
