import asyncio

import pytest

from sandlot.core.files.service import FileTarget
from sandlot.model.errors import NotFound, NotRunning
from sandlot.model.guest import CommandRequest
from sandlot.model.requests import SandboxUpdate
from sandlot.model.sandbox import State, Tier
from tests.support.core import ROOT


async def flips(world, id, seconds, before, after):
    """It is `before` until a second short of `seconds`, and `after` from then."""
    await world.advance(seconds - 1)
    assert await world.state(id) is before
    await world.advance(1)
    assert await world.state(id) is after


async def test_sandbox0s_worked_example(world):
    began, id = world.now, await world.create(ttl=300, hard_ttl=3600)
    await flips(world, id, 300, State.RUNNING, State.PAUSED)
    await world.advance(10)
    clocks = (await world.core.sandboxes.refresh(ROOT, id)).clocks
    assert (clocks.soft_deadline - began, clocks.hard_deadline - began) == (610, 3910)
    await flips(world, id, 300, State.RUNNING, State.PAUSED)
    await flips(world, id, 3300, State.PAUSED, None)


async def test_idle_stop_and_then_the_deadline_with_its_grace(world):
    id = await world.create(idle=900, hard_ttl=3600, grace=60)
    await flips(world, id, 900, State.RUNNING, State.STOPPED)
    await flips(world, id, 2760, State.STOPPED, None)
    causes = [event.type for event in await world.events(id, "lifecycle.*")]
    assert causes == ["lifecycle.idle-stop", "lifecycle.deadline"]


async def test_persistent_sandbox_is_stopped_but_never_deleted(world):
    id, always = await world.create(tier=Tier.PERSISTENT, idle=60), await world.create(tier=Tier.PERSISTENT)
    await world.advance(365 * 86400)
    assert (await world.state(id), await world.state(always)) == (State.STOPPED, State.RUNNING)


async def test_commands_and_file_calls_are_activity_and_polling_is_not(world):
    core, id = world.core, await world.create(idle=60)
    await world.advance(50)
    command = await core.commands.start(ROOT, id, CommandRequest(["sleep", "600"]))
    await world.advance(50)
    await core.files.stat(FileTarget(ROOT, id, "."))
    await world.advance(50)
    await core.sandboxes.get(ROOT, id)
    await core.commands.status(ROOT, id, command.id)
    await flips(world, id, 10, State.RUNNING, State.STOPPED)


async def test_silent_command_that_is_waited_on_holds_off_the_idle_stop(world):
    id = await world.create(idle=2)
    async with world.core.commands.stream(ROOT, id, CommandRequest(["sleep", "600"])):
        await world.advance(6)
        assert await world.state(id) is State.RUNNING
    await flips(world, id, 2, State.RUNNING, State.STOPPED)


async def test_keepalive_holds_off_idleness_up_to_its_cap_but_no_deadline(world):
    capped, doomed = await world.create(idle=60), await world.create(idle=60, hard_ttl=600)
    for id in capped, doomed:
        await world.core.sandboxes.keep_alive(ROOT, id, world.now + 10 * 86400)
    await flips(world, doomed, 600, State.RUNNING, None)
    await flips(world, capped, 86400 - 600, State.RUNNING, State.STOPPED)


async def test_timeout_can_be_brought_forward_and_put_back(world):
    id = await world.create(hard_ttl=300)
    await world.core.sandboxes.set_timeout(ROOT, id, 10)
    await world.core.sandboxes.set_timeout(ROOT, id, 1000)
    await flips(world, id, 1000, State.RUNNING, None)


async def test_clocks_can_be_turned_on_and_off(world):
    id = await world.create(ttl=10, hard_ttl=20)
    await world.core.sandboxes.update(ROOT, id, SandboxUpdate(ttl_seconds=0, hard_ttl_seconds=0))
    await world.advance(1000)
    await world.core.sandboxes.update(ROOT, id, SandboxUpdate(idle_seconds=30))
    await flips(world, id, 30, State.RUNNING, State.STOPPED)


async def test_access_wakes_only_with_auto_resume_and_no_write_is_lost(world):
    id = await world.create(ttl=10)
    await world.advance(10)
    with pytest.raises(NotRunning):
        await world.out(id, "true")
    await world.core.sandboxes.update(ROOT, id, SandboxUpdate(auto_resume=True))
    for round in range(5):
        await world.out(id, f"echo {round} >> file")
        await (world.core.sandboxes.pause(ROOT, id) if round % 2 else world.advance(10))
        assert await world.state(id) is State.PAUSED
    assert (await world.out(id, "cat file")).split() == list("01234")


async def test_callers_at_once_share_one_wake(world):
    id = await world.create(auto_resume=True)
    await world.core.sandboxes.stop(ROOT, id)
    boots = await asyncio.gather(*(world.out(id, "cat /proc/sys/kernel/random/boot_id") for _ in range(8)))
    assert (len(set(boots)), len(await world.events(id, "sandbox.starting"))) == (1, 1)


@pytest.mark.parametrize("head_start", range(8))
async def test_renewal_at_expiry_either_holds_or_is_refused(world, head_start):
    id = await world.create(hard_ttl=10)

    async def renew():
        for _ in range(head_start):
            await asyncio.sleep(0)
        try:
            return await world.core.sandboxes.refresh(ROOT, id)
        except NotFound:
            return None

    world.now += 10
    renewed, _ = await asyncio.gather(renew(), world.advance(0))
    await world.advance(9)
    assert await world.state(id) is (State.RUNNING if renewed else None)


async def test_renewal_and_activity_outlive_a_restart(world):
    renewed, used = await world.create(hard_ttl=100), await world.create(idle=100)
    await world.advance(90)
    await world.core.sandboxes.refresh(ROOT, renewed)
    await world.out(used, "true")
    await world.close()
    await world.open()
    await world.advance(99)
    assert (await world.state(renewed), await world.state(used)) == (State.RUNNING, State.RUNNING)
    await world.advance(1)
    assert (await world.state(renewed), await world.state(used)) == (None, State.STOPPED)


async def test_each_running_stretch_is_billed_once(world):
    sandboxes, id = world.core.sandboxes, await world.create()
    steps = (1800, sandboxes.pause), (500, sandboxes.start), (60, sandboxes.stop), (500, sandboxes.start)
    for seconds, step in *steps, (7200, sandboxes.delete):
        await world.advance(seconds)
        await step(ROOT, id)
    bills = [event.data for event in await world.events(id, "billing.sandbox-hour")]
    assert [(bill["seconds"], round(bill["hours"], 3)) for bill in bills] == [
        (1800, 0.5),
        (60, 0.017),
        (7200, 2),
    ]


async def test_old_events_are_dropped(world):
    old = await world.create()
    await world.advance(31 * 86400)
    new = await world.create()
    await world.core.events.trim()
    assert (len(await world.events(old)), len(await world.events(new))) == (0, 2)
