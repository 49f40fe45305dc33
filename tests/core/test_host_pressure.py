"""The host's memory and disk cannot be used up in a test, so these give the core other readings of them."""

import pytest

from sandlot.model.errors import SandboxFault, Unavailable
from sandlot.model.identity import Caller, Owner
from sandlot.model.sandbox import External, SandboxQuery, State
from sandlot.model.usage import Headroom
from tests.support.core import ROOT

PLENTY = Headroom(memory_percent=90, disk_mb=10**6)


async def test_longest_idle_is_stopped_first_and_only_as_many_as_needed(world, monkeypatch):
    used, idle, kept = [await world.create() for _ in range(3)]
    await world.core.sandboxes.keep_alive(ROOT, kept, world.now + 600)
    await world.advance(10)
    await world.out(used, "true")
    for expected in [State.RUNNING, State.STOPPED], [State.STOPPED] * 2, [State.STOPPED] * 2:
        readings = iter([Headroom(memory_percent=0.07, disk_mb=10**6)])
        monkeypatch.setattr(world.backend, "headroom", lambda readings=readings: next(readings, PLENTY))
        await world.core._pressure.relieve_memory()
        assert [await world.state(id) for id in (used, idle, kept)] == [*expected, State.RUNNING]
    assert (await world.core.sandboxes.get(ROOT, idle)).diagnostic.reason == "memory_pressure"


async def test_filling_disk_refuses_creates_and_then_pauses_sandboxes(world, monkeypatch):
    id = await world.create()
    for disk_mb, state in (800, State.RUNNING), (100, State.PAUSED):
        monkeypatch.setattr(world.backend, "headroom", lambda disk_mb=disk_mb: Headroom(90, disk_mb))
        with pytest.raises(Unavailable, match="disk"):
            await world.create()
        await world.core._pressure.relieve_disk()
        assert await world.state(id) is state
    with pytest.raises(Unavailable):
        await world.core.sandboxes.start(ROOT, id)
    monkeypatch.undo()
    assert (await world.core.sandboxes.start(ROOT, id)).state is State.RUNNING


async def test_bulk_purge_that_fails_midway_is_finished_by_a_retry(world, monkeypatch):
    tenant, delete, calls = Caller(Owner("tenant")), world.backend.delete, iter([True, False])
    for _ in range(3):
        await world.create(tenant, external=External("leaver"))

    async def flaky(machine):
        if not next(calls, True):
            raise SandboxFault("the host's disk failed")
        return await delete(machine)

    monkeypatch.setattr(world.backend, "delete", flaky)
    with pytest.raises(SandboxFault):
        await world.core.external_owners.purge_all(tenant, "user", "leaver")
    assert (await world.core.external_owners.purge_all(tenant, "user", "leaver"))[0] == 2
    assert await world.core.sandboxes.find(tenant, SandboxQuery()) == []
