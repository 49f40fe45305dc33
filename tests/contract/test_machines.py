import asyncio
from contextlib import suppress

import pytest

from sandlot.backends.interface import Capability, MachineStatus
from sandlot.model.errors import NotRunning, SandlotError
from sandlot.model.guest import CommandRequest, Phase
from sandlot.model.sandbox import Image, Limits, State

LIMITS = Limits(cpu=1, memory_mb=256, max_processes=64)


async def test_new_machine_is_stopped(harness):
    machine = await harness.create()
    with pytest.raises(NotRunning):
        harness.backend.guest(machine)
    await harness.backend.stop(machine, 1)


async def test_disk_survives_a_stop(harness):
    machine = await harness.start()
    await harness.out(machine, "echo kept > file; (sleep 600 &)")
    for grace in 0, 1:
        await harness.backend.stop(machine, grace)
        await harness.backend.start(machine, LIMITS)
        assert await harness.out(machine, "cat file; ! pgrep -x sleep") == "kept\n"


async def test_homes_outlive_a_stop_and_the_rest_of_the_root_where_that_is_declared(harness):
    machine = await harness.start()
    await harness.out(machine, "test -O ~/.bashrc && touch ~/mark && sudo touch /root/mark /usr/mark")
    await harness.backend.stop(machine, 0)
    await harness.backend.start(machine, LIMITS)
    whole = harness.can(Capability.WHOLE_DISK)
    assert (await harness.run(machine, "test -O ~/mark && sudo test -e /root/mark"))[0].exit_code == 0
    assert ((await harness.run(machine, "test -e /usr/mark"))[0].exit_code == 0) is whole
    assert harness.backend.persists_path(harness.backend.images.base, "/usr") is whole


async def test_pause_freezes_every_process(harness):
    machine = await harness.start()
    await harness.spawn(machine, "while :; do :; done")
    await harness.backend.pause(machine)
    before = (await harness.backend.usage(machine)).cpu_seconds
    answer = asyncio.create_task(harness.out(machine, "echo awake"))
    await asyncio.sleep(0.2 * harness.pace)
    assert (await harness.backend.usage(machine)).cpu_seconds == pytest.approx(
        before, abs=0.02 * harness.pace
    )
    assert not answer.done()
    await harness.backend.resume(machine)
    assert await answer == "awake\n"


@pytest.mark.parametrize("paused", [False, True])
async def test_stop_kills_remaining_processes_after_the_grace_period(harness, paused):
    machine = await harness.start()
    await harness.spawn(machine, "trap 'touch warned' TERM; touch ready; while :; do sleep 0.02; done")
    await harness.out(machine, "until [ -e ready ]; do sleep 0.02; done")
    if paused:
        await harness.backend.pause(machine)
    await harness.backend.stop(machine, min(harness.pace, 3))
    await harness.backend.start(machine, LIMITS)
    assert await harness.out(machine, "ls") == "ready\nwarned\n"


@pytest.mark.parametrize("then", [None, "pause", "stop"])
async def test_delete_from_any_state_twice(harness, then):
    machine = await harness.start()
    if then:
        await (harness.backend.pause(machine) if then == "pause" else harness.backend.stop(machine, 0))
    assert await harness.backend.delete(machine) > 0
    assert await harness.backend.delete(machine) == 0


async def test_next_server_finds_each_machine_as_it_was(harness):
    running, paused, stopped, spare = await asyncio.gather(*(harness.start() for _ in range(4)))
    for machine in running, paused, stopped:
        await harness.backend.keep(machine)
    command = await harness.spawn(running, "sleep 600")
    await harness.backend.pause(paused)
    await harness.backend.stop(stopped, 0)
    assert await harness.reopen() == {
        running: MachineStatus(State.RUNNING, spare=False),
        paused: MachineStatus(State.PAUSED, spare=False),
        stopped: MachineStatus(State.STOPPED, spare=False),
        spare: MachineStatus(State.RUNNING, spare=True),
    }
    assert (await harness.backend.guest(running).status(command)).phase is Phase.RUNNING
    await harness.backend.resume(paused)
    assert await harness.out(paused, "echo awake") == "awake\n"


async def test_agent_exit_is_reported(harness):
    machine = await harness.start()
    await harness.backend.guest(machine).shut_down(0)
    assert await asyncio.wait_for(harness.exited.get(), harness.timeout) == machine
    await harness.backend.stop(machine, 0)
    await harness.backend.start(machine, LIMITS)


async def test_usage_follows_the_workload(harness):
    machine = await harness.start()

    async def settled():  # crun leaves a process that has ended, which counts until the host's init reaps it
        usage = await harness.backend.usage(machine)
        return (harness.backend.isolation != "crun" or usage.tasks == 1) and usage

    idle = await harness.until(settled)
    await harness.out(machine, "head -c 20000000 /dev/zero > file")
    await harness.spawn(machine, "python3 -c 'import time; x = b\"x\" * (50 << 20); time.sleep(600)'")

    async def grown():
        usage = await harness.backend.usage(machine)
        return usage.memory_bytes > idle.memory_bytes + (45 << 20) and usage

    busy = await harness.until(grown)
    assert busy.disk_bytes >= idle.disk_bytes + 20_000_000
    assert (busy.tasks, busy.cpu_seconds > idle.cpu_seconds) == (idle.tasks + 1, True)


@pytest.mark.parametrize("rounds", [12, pytest.param(200, marks=pytest.mark.slow)])
async def test_cycles_of_create_and_delete_leak_nothing_even_when_some_fail(harness, rounds):
    async def one(number):
        if number % 4:
            machine = await harness.start()
            await harness.spawn(machine, "sleep 600")
        else:
            machine = f"broken{number}"
            await harness.backend.create(machine, Image("sha256:absent"), 64)
            with pytest.raises(SandlotError):
                await harness.backend.start(machine, LIMITS)
        if number % 3 == 0:
            with suppress(NotRunning):
                await harness.backend.pause(machine)
        await harness.backend.delete(machine)

    async def as_before():
        return len(harness.descriptors()) <= len(before)

    await one(1)
    await harness.clear()
    before = harness.descriptors()
    for first in range(0, rounds // harness.pace, 4):
        await asyncio.gather(*map(one, range(first, first + 4)))
    await harness.clear()
    await harness.until(as_before)


async def test_paused_time_does_not_count_against_a_timeout(harness):
    machine = await harness.start()
    guest = harness.backend.guest(machine)
    await guest.start("timed", CommandRequest(["sleep", "600"], cwd="/", user="user", timeout=2))
    await harness.backend.pause(machine)
    await asyncio.sleep(2.1)
    await harness.backend.resume(machine)
    assert (await guest.status("timed")).phase is Phase.RUNNING
    with guest.output("timed", 0, follow=True) as output:
        await output.wait_started()
        assert [chunk async for chunk in output] == []
    assert output.status.timed_out
