import pytest

from tests.previews import visiting


@pytest.fixture
def web():
    with visiting.visitor() as client:
        yield client


@pytest.fixture(scope="module")
def site(idle_box):
    return visiting.serve(idle_box)
