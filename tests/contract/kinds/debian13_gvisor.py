"""The local backend on Debian 13's runsc."""

from contextlib import asynccontextmanager

import pytest

from tests.contract.kinds.runc import Local
from tests.support import debian13, host

MARKS = [pytest.mark.slow, pytest.mark.root]
SHORT = True


@asynccontextmanager
async def setup_backend(request):
    with host.scratch_dir() as directory:
        yield Local(directory, runtime=str(debian13.runtimes() / "runsc"))
        assert host.leaked_resources(directory) == {}
