"""What needs a clock to move, or settings of its own."""

import os

import pytest

from sandlot.core.files.service import FileTarget
from sandlot.model.errors import Forbidden, Invalid, SandlotError, Unavailable
from sandlot.model.identity import Caller, Owner
from sandlot.model.requests import ForkOptions
from sandlot.model.sandbox import State
from sandlot.model.stored import ResourceMetadata
from sandlot.model.volumes import Mount
from tests.support import host
from tests.support.core import ROOT, open_core
from tests.support.waiting import eventually


@pytest.fixture(scope="module")
def shared():
    with host.scratch_dir() as directory:
        for name in "open", "open/fixed", "private":
            (directory / name).mkdir()
            (directory / name).chmod(0o777)
        (directory / "open/link").symlink_to(directory / "private")
        yield directory


@pytest.fixture(scope="module")
async def world(shared):
    async with open_core(host_directories=(f"{shared}/open", f"{shared}/open/fixed:ro")) as world:
        yield world


async def test_fork_has_deadlines_of_its_own_and_they_are_enforced(world):
    source = await world.create(ttl=100, hard_ttl=1000)
    await world.advance(500)
    assert await world.state(source) is State.PAUSED
    [fork] = await world.core.forks.fork(ROOT, source, ForkOptions())
    assert (fork.clocks.soft_deadline, fork.clocks.hard_deadline) == (world.now + 100, world.now + 1000)
    states = []
    for seconds in 99, 1, 899, 1:
        await world.advance(seconds)
        states.append(await world.state(fork.id))
    assert states == [State.RUNNING, State.PAUSED, State.PAUSED, None]


async def test_host_directory_only_under_the_allow_list(world, shared):
    def mount(name, **more):
        return Mount("/host", host_path=f"{shared}/{name}", **more)

    id = await world.create(mounts=(mount("open"),))
    uid = int(await world.out(id, "touch /host/made; id -u"))
    assert (shared / "open/made").stat().st_uid == int(
        await world.out(id, "awk 'NR == 1 {print $2}' /proc/self/uid_map")
    ) + uid
    await world.core.volumes.unmount(ROOT, id, "/host")
    assert await world.out(id, "ls -A /host") == ""
    for name, error in {
        "private": Forbidden,
        "opened": Forbidden,
        "open/fixed": Forbidden,
        "open/../private": Invalid,
        "open/link": Invalid,
        "open/missing": Invalid,
    }.items():
        with pytest.raises(error):
            await world.core.volumes.mount(ROOT, id, mount(name))
    with pytest.raises(Forbidden):
        await world.create(Caller(Owner("tenant")), mounts=(mount("open"),))
    await world.core.volumes.mount(ROOT, id, mount("open/fixed", read_only=True))
    assert "Read-only" in await world.out(id, "sudo touch /host/new 2>&1; true")


async def test_copies_respect_the_disk_floor(world):
    id = await world.create()
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(world.core._admission, "_reserved_bytes", 1 << 60)
        for attempt in (
            lambda: world.core.snapshots.take(ROOT, id, ResourceMetadata()),
            lambda: world.core.forks.fork(ROOT, id, ForkOptions()),
            lambda: world.core.volumes.create(ROOT, ResourceMetadata()),
        ):
            with pytest.raises(Unavailable, match="disk free"):
                await attempt()
    assert await world.core.snapshots.find(ROOT) == await world.core.volumes.find(ROOT) == []


@pytest.mark.parametrize("rounds", [3, pytest.param(200, marks=pytest.mark.slow)])
async def test_rounds_with_volumes_leak_nothing(world, rounds):
    async def cleared():
        return not (host.machines(world.directory) or host.loop_devices(world.directory))

    async def holdings():
        await world.clear()
        await eventually(cleared)
        stored = [*world.directory.glob("local/volumes/*"), *world.directory.glob("local/snapshots/*")]
        return stored, host.cgroups(world.directory), host.mounts(world.directory)

    await world.create()
    before, descriptors = await holdings(), len(os.listdir("/proc/self/fd"))
    for number in range(rounds):
        volumes = [await world.core.volumes.create(ROOT, ResourceMetadata(), 16) for _ in range(2)]
        second = "/etc/passwd" if number % 3 == 1 else "/two"  # fails after the first is mounted
        creating = world.create(mounts=(Mount("/one", volumes[0].id), Mount(second, volumes[1].id)))
        if second == "/two":
            await world.out(await creating, "touch /one/file /two/file")
        else:
            with pytest.raises(SandlotError):
                await creating
        await world.clear()
        for volume in volumes:
            await world.core.volumes.delete(ROOT, volume.id)
    assert await holdings() == before
    assert len(os.listdir("/proc/self/fd")) <= descriptors


async def test_moving_a_file_onto_itself_through_another_mount_keeps_it(world, shared):
    (inner := shared / "open/inner").mkdir()
    inner.chmod(0o777)
    mounts = Mount("/outer", host_path=f"{shared}/open"), Mount("/inner", host_path=str(inner))
    id = await world.create(mounts=mounts)
    await world.out(id, "printf kept > /inner/a")
    await world.core.files.move(FileTarget(ROOT, id, "/inner/a"), "/outer/inner/a", overwrite=True)
    assert (inner / "a").read_text() == "kept"
