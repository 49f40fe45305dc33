"""The contract tests for every backend. Each test must leave the host as it found it.

Each file in kinds/ defines one backend to test. It has `MARKS` for its tests, and an async context manager
`provide(request)`. That yields an object whose `make()` returns an unopened backend, and whose
`holdings()` returns the resources still in use, by type. A slow backend may set `timeout`, in seconds, and
`pace`, a multiplier for durations in tests. One that differs only in its runtime sets `SHORT`, which skips
the long variants of tests.
"""

import asyncio
import importlib
import os
import secrets
from contextlib import contextmanager, suppress
from pathlib import Path

import pytest

from sandlot.model.errors import Unsupported
from sandlot.model.guest import CommandRequest
from sandlot.model.sandbox import Limits
from tests.cluster.conftest import node_cluster  # noqa: F401
from tests.support.waiting import TIMEOUT, eventually

LIMITS = Limits(cpu=1, memory_mb=256, max_processes=64)
KINDS = {
    path.stem: importlib.import_module(f"tests.contract.kinds.{path.stem}")
    for path in sorted(Path(__file__).with_name("kinds").glob("*.py"))
}


class BackendHarness:
    """An open backend, and the machines that a test made on it."""

    def __init__(self, kind):
        self.kind = kind
        self.timeout = getattr(kind, "timeout", TIMEOUT)
        self.pace = getattr(kind, "pace", 1)
        self.backend = None
        self.machines = []
        self.exited = asyncio.Queue()

    def can(self, capability):
        return capability in self.backend.capabilities

    @contextmanager
    def expect_unsupported(self, capability):
        with pytest.raises(Unsupported) as caught:
            yield
        assert caught.value.details["capability"] == capability

    async def until(self, condition):
        return await eventually(condition, self.timeout)

    async def reopen(self):
        """Reopen the backend as a new server would, and return the machines that it found."""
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
        """Return the exit status and the merged output."""
        with self.backend.guest(machine).run(secrets.token_hex(4), request(line)) as output:
            await output.wait_started()
            text = b"".join([chunk.data async for chunk in output]).decode()
        return output.status, text

    async def out(self, machine, line):
        status, text = await self.run(machine, line)
        assert status.exit_code == 0, text
        return text

    async def spawn(self, machine, line):
        return (await self.backend.guest(machine).start(secrets.token_hex(4), request(line))).id

    def descriptors(self):
        """The open file descriptors of this process, which plays the server's role."""
        found = []
        for fd in os.listdir("/proc/self/fd"):
            with suppress(OSError):
                found.append(os.readlink(f"/proc/self/fd/{fd}"))
        return sorted(name.partition("[")[0] for name in found)

    async def clear(self):
        while self.machines:
            await self.backend.delete(self.machines.pop())

        async def nothing_left():
            await asyncio.sleep(0.05 * (self.pace - 1))
            return not any(self.kind.held_resources().values())

        try:
            await self.until(nothing_left)
        except TimeoutError:
            pytest.fail(f"leaked: {self.kind.held_resources()}")


def request(line):
    return CommandRequest(command=line, user="user", cwd="/workspace")


@pytest.hookimpl(tryfirst=True)
def pytest_collection_modifyitems(items):
    """Exclude long variants that would take an hour on a node. `-m slow` must not start a node either."""
    items[:] = [it for it in items if not {"slow", "node"} <= _marks(it) and not _is_excluded(it)]


def _is_excluded(item):
    """A long variant has a `slow` mark of its own, in addition to its backend's."""
    ours = hasattr(item, "callspec") and item.path.is_relative_to(Path(__file__).parent)
    kind = KINDS.get(item.callspec.params.get("opened")) if ours else None
    return getattr(kind, "SHORT", False) and len(list(item.iter_markers("slow"))) > 1


def _marks(item):
    return {mark.name for mark in item.iter_markers() if item.path.parent == Path(__file__).parent}


@pytest.fixture(scope="module", params=[pytest.param(name, marks=it.MARKS) for name, it in KINDS.items()])
async def opened(request):
    async with KINDS[request.param].setup_backend(request) as kind:
        harness = BackendHarness(kind)
        await harness.reopen()
        yield harness
        await harness.backend.close()


@pytest.fixture
async def harness(opened):
    yield opened
    await opened.clear()
    assert opened.exited.empty()
