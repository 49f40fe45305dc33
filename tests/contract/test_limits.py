"""Each limit is enforced where the backend declares it, and refused elsewhere."""

import time
from dataclasses import replace

import pytest

from sandlot.backends.interface import Capability
from sandlot.model.errors import Unsupported
from sandlot.model.sandbox import Limits

LIMITS = Limits(cpu=1, memory_mb=256, max_processes=64)
ALLOCATE = "python3 -c 'import time; x = b\"x\" * (128 << 20); time.sleep({})'"


async def test_memory_limit_is_enforced_and_a_resize_works_or_is_refused(harness):
    assert Capability.MEMORY_LIMIT in harness.backend.capabilities
    machine = await harness.start()
    for memory_mb, killed in (256, False), (64, True), (512, False):
        limits = replace(LIMITS, memory_mb=memory_mb)
        if harness.can(Capability.LIMIT_CHANGES) or limits == LIMITS:
            await harness.backend.set_limits(machine, limits)
        else:
            with harness.expect_unsupported(Capability.LIMIT_CHANGES):
                await harness.backend.set_limits(machine, limits)
            await harness.backend.stop(machine, 0)
            await harness.backend.start(machine, limits)
        status, _ = await harness.run(
            machine, ALLOCATE.format(60 * killed)
        )  # long enough for a watcher to see
        assert (status.oom_killed, status.exit_code) == (killed, 137 * killed)


async def test_memory_high_throttles_or_is_refused(harness):
    machine, limits = await harness.create(), replace(LIMITS, memory_high_mb=48)
    if Capability.MEMORY_HIGH not in harness.backend.capabilities:
        with pytest.raises(Unsupported):
            await harness.backend.start(machine, limits)
        return
    await harness.backend.start(machine, limits)
    await harness.out(machine, "head -c 150000000 /dev/zero > file")
    usage = await harness.backend.usage(machine)
    assert usage.memory_bytes + usage.cache_bytes < 80 << 20


async def test_cpu_share(harness):
    assert Capability.CPU_LIMIT in harness.backend.capabilities
    machine = await harness.start(replace(LIMITS, cpu=0.2))
    seconds = 4 if "cpu" in harness.backend.watched_limits else min(harness.pace, 4)
    began, before = time.monotonic(), await harness.backend.usage(machine)
    await harness.out(machine, f"timeout {seconds} sh -c 'while :; do :; done'; true")
    used = (await harness.backend.usage(machine)).cpu_seconds - before.cpu_seconds
    assert 0 < used / (time.monotonic() - began) < 0.35  # a busy host can only lower it


async def test_processes_stop_at_the_limit_and_the_agent_still_answers(harness):
    if not harness.can(Capability.PROCESS_LIMIT):
        with harness.expect_unsupported(Capability.PROCESS_LIMIT):
            harness.backend.require_capability(Capability.PROCESS_LIMIT)
        return
    machine = await harness.start(replace(LIMITS, max_processes=20))
    code = "import os, time\nwhile True:\n    try: os.fork()\n    except OSError: time.sleep(0.05)"
    command = await harness.spawn(machine, f"python3 -c '{code}'")

    async def full():
        return (await harness.backend.usage(machine)).tasks >= 20

    await harness.until(full)
    assert (await harness.backend.usage(machine)).tasks <= 24
    await harness.backend.guest(machine).kill(command)
    assert await harness.out(machine, "pgrep -c python3; true") == "0\n"


async def test_disk_limit_covers_the_whole_file_system_and_the_root_user(harness):
    if not harness.can(Capability.DISK_LIMIT):  # then the size is only asked of the storage
        machine = await harness.create(disk_mb=32)
        assert [spare.disk_mb for spare in harness.backend.spares() if spare.machine == machine] == [32]
        return

    async def writes():
        return (await harness.run(machine, "sudo sh -c 'head -c 1000000 /dev/zero > /usr/more'"))[
            0
        ].exit_code == 0

    async def is_full():
        return not await writes()

    machine, watched = await harness.start(disk_mb=32), "disk_gb" in harness.backend.watched_limits
    status, text = await harness.run(machine, "sudo dd if=/dev/zero of=/usr/fill bs=1M count=64")
    assert (
        await harness.until(is_full) if watched else (status.exit_code, "No space left" in text) == (1, True)
    )
    await harness.backend.stop(machine, 0)
    assert watched or (await harness.backend.usage(machine)).disk_bytes <= 33 << 20
    await harness.backend.start(machine, LIMITS)
    await harness.out(machine, "sudo rm /usr/fill")
    assert await (harness.until(writes) if watched else writes())
