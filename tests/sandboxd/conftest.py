import pytest

from tests.sandboxd.client import Sandboxd


@pytest.fixture
def sandboxd(api):
    with Sandboxd(api) as client:
        yield client


@pytest.fixture
def sandbox(sandboxd):
    return sandboxd.project()
