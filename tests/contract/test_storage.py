import asyncio
import secrets

import pytest

from sandlot.backends.interface import Capability
from sandlot.model.volumes import Mount
from tests.contract.conftest import LIMITS


@pytest.fixture
async def snapshot(rig):
    yield (name := secrets.token_hex(8))
    await rig.backend.snapshots.delete(name)


@pytest.fixture
async def volume(rig):
    """None where there are no volumes, once that has been refused."""
    name = secrets.token_hex(8)
    if rig.can(Capability.VOLUMES):
        await rig.backend.volumes.create(name, 32)
        yield name
    else:
        with rig.expect_unsupported(Capability.VOLUMES):
            await rig.backend.volumes.create(name, 32)
        yield None
    await rig.backend.volumes.delete(name)


async def started_from(rig, snapshot):
    rig.machines.append(machine := secrets.token_hex(12))
    await rig.backend.create(machine, rig.backend.images.base, 256, snapshot)
    await rig.backend.start(machine, LIMITS)
    return machine


async def appears(rig, machine, path):
    async def there():
        return (await rig.run(machine, f"test -e {path}"))[0].exit_code == 0

    await rig.until(there)


async def test_snapshot_of_a_busy_machine_is_one_instant(rig, snapshot):
    machine = await rig.start()
    await rig.spawn(machine, "for i in $(seq 300000); do echo $i >> first; echo $i >> second; done")
    await appears(rig, machine, "second")
    await rig.backend.snapshots.take(machine, snapshot)
    copy = await started_from(rig, snapshot)
    first, second = map(int, (await rig.out(copy, "tail -qn1 first second")).split())
    assert first - second in (0, 1)
    assert [each async for each in rig.backend.guest(copy).commands() if each.background] == []
    await rig.out(machine, "touch thawed")


async def test_idle_splice_does_not_hold_a_snapshot_off(rig, snapshot):
    machine = await rig.start()
    splice = "import os; os.splice(os.pipe()[0], os.open('out', os.O_WRONLY | os.O_CREAT), 1)"
    await rig.spawn(machine, f'python3 -c "{splice}"')
    await appears(rig, machine, "out")
    assert await asyncio.wait_for(rig.backend.snapshots.take(machine, snapshot), rig.timeout) > 0


async def test_forks_of_a_stopped_machine_are_apart(rig, snapshot):
    machine = await rig.start()
    await rig.out(machine, "echo source > file; sudo chown 12:34 file")
    await rig.backend.stop(machine, 0)
    await rig.backend.snapshots.take(machine, snapshot, uses=2)
    first, second = await asyncio.gather(started_from(rig, snapshot), started_from(rig, snapshot))
    await rig.out(first, "rm -f file")
    assert await rig.out(second, "stat -c %u:%g file; cat file") == "12:34\nsource\n"


async def test_restore_replaces_the_disk(rig, snapshot):
    machine = await rig.start()
    await rig.out(machine, "touch old")
    await rig.backend.snapshots.take(machine, snapshot)
    await rig.out(machine, "mv old new")
    await rig.backend.stop(machine, 0)
    await rig.backend.snapshots.restore(machine, snapshot)
    await rig.backend.start(machine, LIMITS)
    assert await rig.out(machine, "ls") == "old\n"


async def test_volume_is_one_file_system_across_a_reopening(rig, volume):
    if not volume:
        with rig.expect_unsupported(Capability.VOLUMES):
            await rig.backend.volumes.mount(await rig.create(), Mount("/mnt", "any"))
        return
    writer, reader = await rig.start(), await rig.start()
    await rig.backend.volumes.mount(writer, Mount("/mnt", volume))
    await rig.reopen()
    await rig.backend.volumes.mount(reader, Mount("/mnt", volume, read_only=True))
    await rig.out(writer, "echo unflushed > /mnt/file")
    assert await rig.out(reader, "cat /mnt/file") == "unflushed\n"
    assert (await rig.run(reader, "sudo mount -o remount,rw /mnt || sudo touch /mnt/new"))[0].exit_code
    assert await rig.out(writer, "sudo install -m 4755 /usr/bin/id /mnt/id && /mnt/id -un") == "user\n"
    options = await rig.out(writer, "awk '$2 == \"/mnt\" {print $4}' /proc/mounts")
    # gVisor does not show the options of the host's mount.
    assert {"rw", "nosuid", "nodev"} <= set(options.split(",")) or rig.backend.isolation == "runsc"


async def test_mount_point_is_resolved_inside_and_found_after_a_move(rig, volume):
    if not volume:
        with rig.expect_unsupported(Capability.HOST_MOUNTS):
            await rig.backend.volumes.mount(await rig.create(), Mount("/mnt", host_path="/srv"))
        return
    machine = await rig.start()
    await rig.out(machine, "mkdir -p 'a b/real'; ln -s '/../../workspace/a b/real' link")
    await rig.backend.volumes.mount(machine, mount := Mount("/workspace/link", volume))
    await rig.out(machine, "mountpoint 'a b/real' && mv 'a b' 'c d'")
    await rig.backend.volumes.unmount(machine, mount)
    await rig.out(machine, "! mountpoint 'c d/real'")
