import asyncio
import secrets

import pytest

from sandlot.backends.interface import Capability
from sandlot.model.volumes import Mount
from tests.contract.conftest import LIMITS


@pytest.fixture
async def snapshot(harness):
    yield (name := secrets.token_hex(8))
    await harness.backend.snapshots.delete(name)


@pytest.fixture
async def volume(harness):
    """A volume, or None after checking that a backend without volumes refuses one."""
    name = secrets.token_hex(8)
    if harness.can(Capability.VOLUMES):
        await harness.backend.volumes.create(name, 32)
        yield name
    else:
        with harness.expect_unsupported(Capability.VOLUMES):
            await harness.backend.volumes.create(name, 32)
        yield None
    await harness.backend.volumes.delete(name)


async def started_from(harness, snapshot):
    harness.machines.append(machine := secrets.token_hex(12))
    await harness.backend.create(machine, harness.backend.images.base, 256, snapshot)
    await harness.backend.start(machine, LIMITS)
    return machine


async def appears(harness, machine, path):
    async def there():
        return (await harness.run(machine, f"test -e {path}"))[0].exit_code == 0

    await harness.until(there)


async def test_snapshot_of_a_busy_machine_is_atomic(harness, snapshot):
    machine = await harness.start()
    await harness.spawn(machine, "for i in $(seq 300000); do echo $i >> first; echo $i >> second; done")
    await appears(harness, machine, "second")
    await harness.backend.snapshots.take(machine, snapshot)
    copy = await started_from(harness, snapshot)
    first, second = map(int, (await harness.out(copy, "tail -qn1 first second")).split())
    assert first - second in (0, 1)
    assert [each async for each in harness.backend.guest(copy).commands() if each.background] == []
    await harness.out(machine, "touch thawed")


async def test_idle_splice_does_not_block_a_snapshot(harness, snapshot):
    machine = await harness.start()
    splice = "import os; os.splice(os.pipe()[0], os.open('out', os.O_WRONLY | os.O_CREAT), 1)"
    await harness.spawn(machine, f'python3 -c "{splice}"')
    await appears(harness, machine, "out")
    assert await asyncio.wait_for(harness.backend.snapshots.take(machine, snapshot), harness.timeout) > 0


async def test_forks_of_a_stopped_machine_are_independent(harness, snapshot):
    machine = await harness.start()
    await harness.out(machine, "echo source > file; sudo chown 12:34 file")
    await harness.backend.stop(machine, 0)
    await harness.backend.snapshots.take(machine, snapshot, uses=2)
    first, second = await asyncio.gather(started_from(harness, snapshot), started_from(harness, snapshot))
    await harness.out(first, "rm -f file")
    assert await harness.out(second, "stat -c %u:%g file; cat file") == "12:34\nsource\n"


async def test_restore_replaces_the_disk(harness, snapshot):
    machine = await harness.start()
    await harness.out(machine, "touch old")
    await harness.backend.snapshots.take(machine, snapshot)
    await harness.out(machine, "mv old new")
    await harness.backend.stop(machine, 0)
    await harness.backend.snapshots.restore(machine, snapshot)
    await harness.backend.start(machine, LIMITS)
    assert await harness.out(machine, "ls") == "old\n"


async def test_volume_is_one_file_system_across_a_reopening(harness, volume):
    if not volume:
        with harness.expect_unsupported(Capability.VOLUMES):
            await harness.backend.volumes.mount(await harness.create(), Mount("/mnt", "any"))
        return
    writer, reader = await harness.start(), await harness.start()
    await harness.backend.volumes.mount(writer, Mount("/mnt", volume))
    await harness.reopen()
    await harness.backend.volumes.mount(reader, Mount("/mnt", volume, read_only=True))
    await harness.out(writer, "echo unflushed > /mnt/file")
    assert await harness.out(reader, "cat /mnt/file") == "unflushed\n"
    assert (await harness.run(reader, "sudo mount -o remount,rw /mnt || sudo touch /mnt/new"))[0].exit_code
    assert await harness.out(writer, "sudo install -m 4755 /usr/bin/id /mnt/id && /mnt/id -un") == "user\n"
    options = await harness.out(writer, "awk '$2 == \"/mnt\" {print $4}' /proc/mounts")
    # gVisor does not show the options of the host's mount.
    assert {"rw", "nosuid", "nodev"} <= set(options.split(",")) or harness.backend.isolation == "runsc"


async def test_mount_point_is_resolved_inside_and_found_after_a_move(harness, volume):
    if not volume:
        with harness.expect_unsupported(Capability.HOST_MOUNTS):
            await harness.backend.volumes.mount(await harness.create(), Mount("/mnt", host_path="/srv"))
        return
    machine = await harness.start()
    await harness.out(machine, "mkdir -p 'a b/real'; ln -s '/../../workspace/a b/real' link")
    await harness.backend.volumes.mount(machine, mount := Mount("/workspace/link", volume))
    await harness.out(machine, "mountpoint 'a b/real' && mv 'a b' 'c d'")
    await harness.backend.volumes.unmount(machine, mount)
    await harness.out(machine, "! mountpoint 'c d/real'")
