"""The local backend as root, on runc."""

from contextlib import asynccontextmanager

from sandlot.backends.local.backend import LocalBackend
from tests.support import host
from tests.support.core import settings_for

MARKS = []


class Local:
    def __init__(self, directory, **settings):
        self.directory = directory
        self.settings = settings

    def make(self):
        return LocalBackend(settings_for(self.directory, **self.settings))

    def held_resources(self):
        return {
            "machines": host.machines(self.directory),
            "loop devices": host.loop_devices(self.directory),
            "cgroups": host.cgroups(self.directory),
            "mounts": host.mounts(self.directory),
        }


@asynccontextmanager
async def setup_backend(request):
    with host.scratch_dir() as directory:
        yield Local(directory)
        assert host.leaked_resources(directory) == {}
