"""Each limit holds where the backend declares it, and is refused where it does not."""

import time
from dataclasses import replace

import pytest

from sandlot.backends.interface import Capability
from sandlot.model.errors import Unsupported
from sandlot.model.sandbox import Limits

LIMITS = Limits(cpu=1, memory_mb=256, max_processes=64)
ALLOCATE = "python3 -c 'import time; x = b\"x\" * (128 << 20); time.sleep({})'"


async def test_memory_holds_and_can_be_lowered_and_raised_or_that_is_refused(rig):
    assert Capability.MEMORY_LIMIT in rig.backend.capabilities
    machine = await rig.start()
    for memory_mb, killed in (256, False), (64, True), (512, False):
        limits = replace(LIMITS, memory_mb=memory_mb)
        if rig.can(Capability.LIMIT_CHANGES) or limits == LIMITS:
            await rig.backend.set_limits(machine, limits)
        else:
            with rig.expect_unsupported(Capability.LIMIT_CHANGES):
                await rig.backend.set_limits(machine, limits)
            await rig.backend.stop(machine, 0)
            await rig.backend.start(machine, limits)
        status, _ = await rig.run(machine, ALLOCATE.format(60 * killed))  # long enough for a watcher to see
        assert (status.oom_killed, status.exit_code) == (killed, 137 * killed)


async def test_memory_high_throttles_or_is_refused(rig):
    machine, limits = await rig.create(), replace(LIMITS, memory_high_mb=48)
    if Capability.MEMORY_HIGH not in rig.backend.capabilities:
        with pytest.raises(Unsupported):
            await rig.backend.start(machine, limits)
        return
    await rig.backend.start(machine, limits)
    await rig.out(machine, "head -c 150000000 /dev/zero > file")
    usage = await rig.backend.usage(machine)
    assert usage.memory_bytes + usage.cache_bytes < 80 << 20


async def test_cpu_share(rig):
    assert Capability.CPU_LIMIT in rig.backend.capabilities
    machine = await rig.start(replace(LIMITS, cpu=0.2))
    seconds = 4 if "cpu" in rig.backend.watched_limits else min(rig.pace, 4)
    began, before = time.monotonic(), await rig.backend.usage(machine)
    await rig.out(machine, f"timeout {seconds} sh -c 'while :; do :; done'; true")
    used = (await rig.backend.usage(machine)).cpu_seconds - before.cpu_seconds
    assert 0 < used / (time.monotonic() - began) < 0.35  # a busy host can only lower it


async def test_processes_stop_at_the_limit_and_the_agent_still_answers(rig):
    if not rig.can(Capability.PROCESS_LIMIT):
        with rig.expect_unsupported(Capability.PROCESS_LIMIT):
            rig.backend.require_capability(Capability.PROCESS_LIMIT)
        return
    machine = await rig.start(replace(LIMITS, max_processes=20))
    code = "import os, time\nwhile True:\n    try: os.fork()\n    except OSError: time.sleep(0.05)"
    command = await rig.spawn(machine, f"python3 -c '{code}'")

    async def full():
        return (await rig.backend.usage(machine)).tasks >= 20

    await rig.until(full)
    assert (await rig.backend.usage(machine)).tasks <= 24
    await rig.backend.guest(machine).kill(command)
    assert await rig.out(machine, "pgrep -c python3; true") == "0\n"


async def test_disk_size_holds_for_the_whole_root_and_for_its_root(rig):
    if not rig.can(Capability.DISK_LIMIT):  # then the size is only asked of the storage
        machine = await rig.create(disk_mb=32)
        assert [spare.disk_mb for spare in rig.backend.spares() if spare.machine == machine] == [32]
        return

    async def writes():
        return (await rig.run(machine, "sudo sh -c 'head -c 1000000 /dev/zero > /usr/more'"))[
            0
        ].exit_code == 0

    async def is_full():
        return not await writes()

    machine, watched = await rig.start(disk_mb=32), "disk_gb" in rig.backend.watched_limits
    status, text = await rig.run(machine, "sudo dd if=/dev/zero of=/usr/fill bs=1M count=64")
    assert await rig.until(is_full) if watched else (status.exit_code, "No space left" in text) == (1, True)
    await rig.backend.stop(machine, 0)
    assert watched or (await rig.backend.usage(machine)).disk_bytes <= 33 << 20
    await rig.backend.start(machine, LIMITS)
    await rig.out(machine, "sudo rm /usr/fill")
    assert await (rig.until(writes) if watched else writes())
