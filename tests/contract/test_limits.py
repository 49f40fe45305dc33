"""Each limit holds where the backend declares it, and is refused where it does not."""

from dataclasses import replace

import pytest

from sandlot.backends.interface import Capability
from sandlot.model.errors import Unsupported
from sandlot.model.sandbox import Limits
from tests.support.waiting import eventually

LIMITS = Limits(cpu=1, memory_mb=256, max_processes=64)
ALLOCATE = "python3 -c 'x = b\"x\" * ({} << 20)'"


async def test_memory_can_be_lowered_and_raised(rig):
    assert Capability.MEMORY_LIMIT in rig.backend.capabilities
    machine = await rig.start()
    for memory_mb, killed in (256, False), (64, True), (512, False):
        await rig.backend.limit(machine, replace(LIMITS, memory_mb=memory_mb))
        status, _ = await rig.run(machine, ALLOCATE.format(128))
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
    line = "TIMEFORMAT='%R %U %S'; time timeout 1 sh -c 'while :; do :; done'; true"
    wall, user, system = map(float, (await rig.out(machine, line)).split())
    assert (user + system) / wall < 0.35  # a busy host can only lower it


async def test_processes_stop_at_the_limit_and_the_agent_still_answers(rig):
    assert Capability.PROCESS_LIMIT in rig.backend.capabilities
    machine = await rig.start(replace(LIMITS, max_processes=20))
    code = "import os, time\nwhile True:\n    try: os.fork()\n    except OSError: time.sleep(0.05)"
    command = await rig.spawn(machine, f"python3 -c '{code}'")

    async def full():
        return (await rig.backend.usage(machine)).tasks >= 20

    await eventually(full)
    assert (await rig.backend.usage(machine)).tasks <= 24
    await rig.backend.guest(machine).kill(command)
    assert await rig.out(machine, "pgrep -c python3; true") == "0\n"


async def test_disk_size_holds_for_the_whole_root_and_for_its_root(rig):
    assert Capability.DISK_LIMIT in rig.backend.capabilities
    machine = await rig.start(disk_mb=32)
    status, text = await rig.run(machine, "sudo dd if=/dev/zero of=/usr/fill bs=1M count=64")
    assert (status.exit_code, "No space left" in text) == (1, True)
    await rig.backend.stop(machine, 0)
    assert (await rig.backend.usage(machine)).disk_bytes <= 33 << 20
    await rig.backend.start(machine, LIMITS)
    await rig.out(machine, "sudo rm /usr/fill && head -c 1000000 /dev/zero > file")
