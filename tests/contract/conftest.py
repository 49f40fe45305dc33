"""One suite for every backend. Each test must leave the host as it found it."""

import asyncio
import os
import secrets
from contextlib import suppress

import pytest

from sandlot.backends.local.backend import LocalBackend
from sandlot.model.guest import CommandRequest
from sandlot.model.sandbox import Limits
from tests.support import host
from tests.support.core import settings_for
from tests.support.waiting import eventually

LIMITS = Limits(cpu=1, memory_mb=256, max_processes=64)


class Local:
    def __init__(self, directory):
        self.directory = directory

    def make(self):
        return LocalBackend(settings_for(self.directory))

    def holdings(self):
        return {
            "machines": host.machines(self.directory),
            "loop devices": host.loop_devices(self.directory),
            "cgroups": host.cgroups(self.directory),
            "mounts": host.mounts(self.directory),
        }


class Rig:
    """An open backend, and the machines that a test made on it."""

    def __init__(self, kind):
        self.kind = kind
        self.backend = None
        self.machines = []
        self.exited = asyncio.Queue()

    async def reopen(self):
        """As a new server would. Returns what it found."""
        if self.backend:
            await self.backend.close()
        self.backend = self.kind.make()
        return await self.backend.open(self.exited.put_nowait)

    async def create(self, disk_mb=256):
        self.machines.append(machine := secrets.token_hex(12))
        await self.backend.create(machine, self.backend.images.base, disk_mb)
        return machine

    async def start(self, limits=LIMITS, **options):
        machine = await self.create(**options)
        await self.backend.start(machine, limits)
        return machine

    async def run(self, machine, line):
        """The status and the merged output."""
        with self.backend.guest(machine).run(secrets.token_hex(4), request(line)) as output:
            await output.started()
            text = b"".join([chunk.data async for chunk in output]).decode()
        return output.status, text

    async def out(self, machine, line):
        status, text = await self.run(machine, line)
        assert status.exit_code == 0, text
        return text

    async def spawn(self, machine, line):
        return (await self.backend.guest(machine).start(secrets.token_hex(4), request(line))).id

    def descriptors(self):
        """Of this process, which stands in for the server."""
        found = []
        for fd in os.listdir("/proc/self/fd"):
            with suppress(OSError):
                found.append(os.readlink(f"/proc/self/fd/{fd}"))
        return sorted(name.partition("[")[0] for name in found)

    async def clear(self):
        while self.machines:
            await self.backend.delete(self.machines.pop())

        async def nothing_left():
            return not any(self.kind.holdings().values())

        try:
            await eventually(nothing_left)
        except TimeoutError:
            pytest.fail(f"leaked: {self.kind.holdings()}")


def request(line):
    return CommandRequest(command=line, user="user", cwd="/workspace")


@pytest.fixture(scope="module", params=[Local])
async def opened(request):
    with host.scratch_dir() as directory:
        rig = Rig(request.param(directory))
        await rig.reopen()
        yield rig
        await rig.backend.close()
        assert host.compute(directory) == {}


@pytest.fixture
async def rig(opened):
    yield opened
    await opened.clear()
    assert opened.exited.empty()
