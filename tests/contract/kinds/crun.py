"""The local backend on crun."""

from contextlib import asynccontextmanager

import pytest

from tests.contract.kinds.runc import Local
from tests.support import host
from tests.support.packages import need

MARKS = [pytest.mark.slow, pytest.mark.root]
SHORT = True


@asynccontextmanager
async def provide(request):
    need(crun="crun")
    with host.scratch_dir() as directory:
        yield Local(directory, runtime="crun")
        assert host.compute(directory) == {}
