"""The real core, store and backend in the test's own process, on a clock that the test moves."""

from contextlib import asynccontextmanager

from sandlot.backends.local.backend import LocalBackend
from sandlot.core.context import Context
from sandlot.core.service import Core
from sandlot.model.errors import NotFound
from sandlot.model.events import EventQuery
from sandlot.model.guest import CommandRequest
from sandlot.model.identity import OPERATOR, Caller
from sandlot.model.requests import CreateRequest
from sandlot.model.sandbox import SandboxQuery, State, Timers
from sandlot.settings.schema import Settings
from sandlot.store.sqlite import SqliteStore
from tests.support import host

ROOT = Caller(OPERATOR)


def settings_for(directory, **settings):
    defaults = {"pool_size": 0, "stop_grace": 1, "memory_floor_percent": 0, "memory_reap_percent": 0}
    return Settings(data_dir=directory, cache_dir=host.CACHE, secret_key="s" * 32, **defaults | settings)


class CoreHarness:
    def __init__(self, directory, settings):
        self.directory = directory
        self.settings = settings_for(directory, **settings)
        self.now = 2_000_000_000.0
        self.core = self._running = None

    async def open(self):
        store = SqliteStore(self.directory / "sandlot.db")
        self.backend = LocalBackend(self.settings)
        self._running = Core(Context(self.settings, store, self.backend, now=lambda: self.now)).running()
        self.core = await self._running.__aenter__()

    async def close(self):
        await self._running.__aexit__(None, None, None)

    async def advance(self, seconds):
        """Move the clock, and wait until all that fell due is done."""
        self.now += seconds
        context = self.core._context
        while (await context.store.find_due(self.now))[0]:
            await self.core._reaper.reap_due()
            await context.tasks.wait_idle()

    async def create(self, caller=ROOT, idle=0, ttl=0, hard_ttl=0, grace=0, **create_request):
        create_request = CreateRequest(clocks=Timers(idle, ttl, hard_ttl, grace), **create_request)
        return (await self.core.create(caller, create_request)).id

    async def state(self, id):
        """None once it is gone."""
        try:
            return (await self.core.sandboxes.get(ROOT, id)).state
        except NotFound:
            return None

    async def out(self, id, line, caller=ROOT):
        result = await self.core.commands.run(caller, id, CommandRequest(command=line))
        assert result.status.exit_code == 0, result
        return result.stdout.decode()

    async def events(self, id, *types):
        return await self.core.events.read(ROOT, EventQuery(sandbox_id=id, types=types))

    async def clear(self):
        for sandbox in await self.core.sandboxes.find(
            ROOT, SandboxQuery(states=frozenset(State)), everyone=True
        ):
            await self.core.external_owners.purge(ROOT, sandbox.id)


@asynccontextmanager
async def open_core(**settings):
    with host.scratch_dir() as directory:
        world = CoreHarness(directory, settings)
        await world.open()
        try:
            yield world
        finally:
            await world.clear()
            await world.close()
        assert (host.leaked_resources(directory), host.machines(directory)) == ({}, [])
