import pytest

pytest.register_assert_rewrite("tests.machine.checks")


@pytest.fixture(scope="module")
def small(server):
    with server.client() as client:
        box = client.create(memory_mb=256, cpu=1)
        yield box
        box.delete()
