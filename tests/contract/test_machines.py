import asyncio
from contextlib import suppress

import pytest

from sandlot.backends.interface import Capability, MachineStatus
from sandlot.model.errors import NotRunning, SandlotError
from sandlot.model.guest import CommandRequest, Phase
from sandlot.model.sandbox import Image, Limits, State

LIMITS = Limits(cpu=1, memory_mb=256, max_processes=64)


async def test_new_machine_is_stopped(rig):
    machine = await rig.create()
    with pytest.raises(NotRunning):
        rig.backend.guest(machine)
    await rig.backend.stop(machine, 1)


async def test_disk_outlives_compute(rig):
    machine = await rig.start()
    await rig.out(machine, "echo kept > file; (sleep 600 &)")
    for grace in 0, 1:
        await rig.backend.stop(machine, grace)
        await rig.backend.start(machine, LIMITS)
        assert await rig.out(machine, "cat file; ! pgrep -x sleep") == "kept\n"


async def test_homes_outlive_a_stop_and_the_rest_of_the_root_where_that_is_declared(rig):
    machine = await rig.start()
    await rig.out(machine, "test -O ~/.bashrc && touch ~/mark && sudo touch /root/mark /usr/mark")
    await rig.backend.stop(machine, 0)
    await rig.backend.start(machine, LIMITS)
    whole = rig.can(Capability.WHOLE_DISK)
    assert (await rig.run(machine, "test -O ~/mark && sudo test -e /root/mark"))[0].exit_code == 0
    assert ((await rig.run(machine, "test -e /usr/mark"))[0].exit_code == 0) is whole
    assert rig.backend.persists_path(rig.backend.images.base, "/usr") is whole


async def test_pause_holds_every_process(rig):
    machine = await rig.start()
    await rig.spawn(machine, "while :; do :; done")
    await rig.backend.pause(machine)
    before = (await rig.backend.usage(machine)).cpu_seconds
    answer = asyncio.create_task(rig.out(machine, "echo awake"))
    await asyncio.sleep(0.2 * rig.pace)
    assert (await rig.backend.usage(machine)).cpu_seconds == pytest.approx(before, abs=0.02 * rig.pace)
    assert not answer.done()
    await rig.backend.resume(machine)
    assert await answer == "awake\n"


@pytest.mark.parametrize("paused", [False, True])
async def test_stop_gives_grace_and_then_ends_what_ignores_it(rig, paused):
    machine = await rig.start()
    await rig.spawn(machine, "trap 'touch warned' TERM; touch ready; while :; do sleep 0.02; done")
    await rig.out(machine, "until [ -e ready ]; do sleep 0.02; done")
    if paused:
        await rig.backend.pause(machine)
    await rig.backend.stop(machine, min(rig.pace, 3))
    await rig.backend.start(machine, LIMITS)
    assert await rig.out(machine, "ls") == "ready\nwarned\n"


@pytest.mark.parametrize("then", [None, "pause", "stop"])
async def test_delete_from_any_state_twice(rig, then):
    machine = await rig.start()
    if then:
        await (rig.backend.pause(machine) if then == "pause" else rig.backend.stop(machine, 0))
    assert await rig.backend.delete(machine) > 0
    assert await rig.backend.delete(machine) == 0


async def test_next_server_finds_each_machine_as_it_was(rig):
    running, paused, stopped, spare = await asyncio.gather(*(rig.start() for _ in range(4)))
    for machine in running, paused, stopped:
        await rig.backend.keep(machine)
    command = await rig.spawn(running, "sleep 600")
    await rig.backend.pause(paused)
    await rig.backend.stop(stopped, 0)
    assert await rig.reopen() == {
        running: MachineStatus(State.RUNNING, spare=False),
        paused: MachineStatus(State.PAUSED, spare=False),
        stopped: MachineStatus(State.STOPPED, spare=False),
        spare: MachineStatus(State.RUNNING, spare=True),
    }
    assert (await rig.backend.guest(running).status(command)).phase is Phase.RUNNING
    await rig.backend.resume(paused)
    assert await rig.out(paused, "echo awake") == "awake\n"


async def test_end_of_the_agent_is_reported(rig):
    machine = await rig.start()
    await rig.backend.guest(machine).shut_down(0)
    assert await asyncio.wait_for(rig.exited.get(), rig.timeout) == machine
    await rig.backend.stop(machine, 0)
    await rig.backend.start(machine, LIMITS)


async def test_usage_follows_the_workload(rig):
    machine = await rig.start()

    async def settled():  # crun leaves a process that has ended, which counts until the host's init reaps it
        usage = await rig.backend.usage(machine)
        return (rig.backend.isolation != "crun" or usage.tasks == 1) and usage

    idle = await rig.until(settled)
    await rig.out(machine, "head -c 20000000 /dev/zero > file")
    await rig.spawn(machine, "python3 -c 'import time; x = b\"x\" * (50 << 20); time.sleep(600)'")

    async def grown():
        usage = await rig.backend.usage(machine)
        return usage.memory_bytes > idle.memory_bytes + (45 << 20) and usage

    busy = await rig.until(grown)
    assert busy.disk_bytes >= idle.disk_bytes + 20_000_000
    assert (busy.tasks, busy.cpu_seconds > idle.cpu_seconds) == (idle.tasks + 1, True)


@pytest.mark.parametrize("rounds", [12, pytest.param(200, marks=pytest.mark.slow)])
async def test_rounds_of_create_and_delete_leak_nothing_even_when_some_fail(rig, rounds):
    async def one(number):
        if number % 4:
            machine = await rig.start()
            await rig.spawn(machine, "sleep 600")
        else:
            machine = f"broken{number}"
            await rig.backend.create(machine, Image("sha256:absent"), 64)
            with pytest.raises(SandlotError):
                await rig.backend.start(machine, LIMITS)
        if number % 3 == 0:
            with suppress(NotRunning):
                await rig.backend.pause(machine)
        await rig.backend.delete(machine)

    async def as_before():
        return len(rig.descriptors()) <= len(before)

    await one(1)
    await rig.clear()
    before = rig.descriptors()
    for first in range(0, rounds // rig.pace, 4):
        await asyncio.gather(*map(one, range(first, first + 4)))
    await rig.clear()
    await rig.until(as_before)


async def test_paused_time_does_not_count_against_a_timeout(rig):
    machine = await rig.start()
    guest = rig.backend.guest(machine)
    await guest.start("timed", CommandRequest(["sleep", "600"], cwd="/", user="user", timeout=2))
    await rig.backend.pause(machine)
    await asyncio.sleep(2.1)
    await rig.backend.resume(machine)
    assert (await guest.status("timed")).phase is Phase.RUNNING
    with guest.output("timed", 0, follow=True) as output:
        await output.wait_started()
        assert [chunk async for chunk in output] == []
    assert output.status.timed_out
