import pytest

from tests.support.client import Box, ok, refused


@pytest.fixture(scope="package")
def built(server):
    """The shared server, once it has built the template from the machine's package index."""
    with server.client() as client:
        for _ in range(60):
            response = client.post("/v1/sandboxes", json={"template": "code-interpreter"})
            if response.is_success:
                break
            assert "last attempt" not in refused(response, 503, "template_building")["message"]
        Box(client, ok(response)).delete()
    return server


@pytest.fixture(scope="module")
def lab(built):
    """Shared by the tests of a module."""
    with built.client() as client:
        box = client.create(template="code-interpreter", env={"KEPT": "sandbox"})
        yield box
        box.delete()
