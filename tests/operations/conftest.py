from contextlib import ExitStack

import pytest

from tests.operations.fake_service import running_service


@pytest.fixture
def new_peer():
    with ExitStack() as stack:
        yield lambda *arguments, **options: stack.enter_context(running_service(*arguments, **options))


@pytest.fixture
def clock():
    """A fake clock: a function that returns its own attribute `now`."""

    def tell():
        return tell.now

    tell.now = 1_000_000.0
    return tell
