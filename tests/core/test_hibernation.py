"""The core's part in hibernation. The machines run on runc, and the test says which of them sleep."""

import asyncio

import pytest

from sandlot.backends.storage import MemoryNotSaved
from sandlot.model.errors import Unavailable
from sandlot.model.sandbox import State
from sandlot.model.usage import Headroom, Usage
from tests.support.core import ROOT

MEMORY_MB = 100


@pytest.fixture
def asleep(world, monkeypatch):
    machines, resume = set(), world.backend.resume

    async def hibernate(machine):
        machines.add(machine)

    async def wake(machine):
        machines.discard(machine)
        await resume(machine)

    async def usage(machine):
        return Usage(memory_bytes=0 if machine in machines else MEMORY_MB << 20)

    monkeypatch.setattr(world.backend, "saves_memory", lambda machine: True)
    for name, stand_in in ("hibernate", hibernate), ("resume", wake), ("usage", usage):
        monkeypatch.setattr(world.backend, name, stand_in)
    return machines


async def test_two_at_once_do_not_count_on_the_same_room(world, asleep, monkeypatch):
    first, second = await world.create(), await world.create()
    begun, may_end = asyncio.Event(), asyncio.Event()

    async def slowly(machine):
        if not begun.is_set():
            begun.set()
            await may_end.wait()

    room = Headroom(90, world.settings.disk_floor_mb + MEMORY_MB * 3 // 2)
    monkeypatch.setattr(world.backend, "headroom", lambda: room)
    monkeypatch.setattr(world.backend, "hibernate", slowly)
    saving = asyncio.create_task(world.core.hibernation.hibernate(ROOT, first))
    await begun.wait()
    try:
        with pytest.raises(MemoryNotSaved, match="no room"):
            await world.core.hibernation.hibernate(ROOT, second)
    finally:
        may_end.set()
    assert ((await saving).hibernated, await world.state(second)) == (True, State.RUNNING)


@pytest.mark.parametrize("failures", [1, 2])
async def test_wake_that_the_store_refuses_leaves_a_true_record(world, asleep, monkeypatch, failures):
    id, store = await world.create(), world.core._context.store
    await world.core.hibernation.hibernate(ROOT, id)
    save, fails = store.save, iter([True] * failures)

    async def flaky(*args, **options):
        if next(fails, False):
            raise Unavailable("the store is busy")
        return await save(*args, **options)

    monkeypatch.setattr(store, "save", flaky)
    with pytest.raises(Unavailable):
        await world.core.sandboxes.start(ROOT, id)
    sandbox = await world.core.sandboxes.get(ROOT, id)
    assert (sandbox.state, sandbox.hibernated, bool(asleep)) == (State.PAUSED, failures == 2, failures == 2)


async def test_hibernating_again_does_nothing_unless_it_has_woken(world, asleep):
    id = await world.create()
    for _ in range(2):
        machine = (await world.core.hibernation.hibernate(ROOT, id)).machine
    assert len(await world.events(id, "sandbox.hibernated")) == 1
    asleep.clear()
    await world.core.hibernation.hibernate(ROOT, id)
    assert asleep == {machine}


async def test_server_that_ended_in_mid_wake_finds_it_frozen(world, asleep):
    id = await world.create()
    await world.backend.resume((await world.core.hibernation.hibernate(ROOT, id)).machine)
    await world.close()
    await world.open()
    sandbox = await world.core.sandboxes.get(ROOT, id)
    assert (sandbox.state, sandbox.hibernated) == (State.PAUSED, False)
