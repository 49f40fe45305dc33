"""A replica freezes after each write of a change, and another replica finishes the change."""

import asyncio
from contextlib import asynccontextmanager

import pytest

from sandlot.model.errors import NotFound, QuotaExceeded
from sandlot.model.events import EventQuery
from sandlot.model.sandbox import State
from tests.store.contract import types
from tests.store.samples import at_most, event, record
from tests.support.waiting import eventually

pytestmark = pytest.mark.usefixtures("fast_reconcile")


@asynccontextmanager
async def stalled(store, writes, work):
    """Freeze `work` after this many writes. Yield a function that lets it continue."""
    frozen, thawed = store.faults.freeze_after(writes)
    task = asyncio.create_task(work)
    await frozen.wait()

    async def resume():
        thawed.set()
        await task

    try:
        yield resume
    finally:
        task.cancel()
        await asyncio.wait([task])


def left(namespace, kind, role, count):
    return eventually(lambda: asyncio.to_thread(lambda: len(namespace.names(kind, role)) == count))


async def test_an_abandoned_intent_is_withdrawn(namespace):
    dead, live = await namespace.store(), await namespace.store(cluster_timeout=5)
    async with stalled(dead, 1, dead.save(record(name="work"), [event("dead")], at_most(1))):
        await live.save(record(name="work"), [event("live")], at_most(1))
        await left(namespace, "PersistentVolumeClaim", "sandbox", 1)
        assert await types(live) == ["live"]


async def test_a_slow_replica_cannot_commit_a_suspended_intent(namespace, pair):
    slow, live = pair
    async with stalled(slow, 1, slow.save(record(), admit=at_most(1))) as resume:
        await live.save(record(), admit=at_most(1))
        with pytest.raises(QuotaExceeded):
            await resume()
    assert len(namespace.names("PersistentVolumeClaim", "sandbox")) == 1


async def test_the_events_of_a_written_record_reach_the_log_once(namespace):
    slow, box = await namespace.store(), record()
    async with stalled(slow, 2, slow.save(box, [event("made")])) as resume:
        later = await namespace.store(), await namespace.store()
        await eventually(lambda: types(later[0]))
        await resume()
    await later[1].save(box, [event("changed")])
    assert await types(later[1]) == ["made", "changed"]


@pytest.mark.parametrize("writes", [1, 2])
async def test_a_removal_is_finished(namespace, pair, writes):
    dead, live = pair
    await dead.save(box := record())
    async with stalled(dead, writes, dead.remove(box.id, [event("removed")])):
        await left(namespace, "PersistentVolumeClaim", "sandbox", 0)
        await eventually(lambda: types(live))
        assert (await live.get(box.id), await types(live)) == (None, ["removed"])


@pytest.mark.parametrize("writes", [1, 2])
async def test_a_revocation_is_finished(namespace, pair, writes):
    dead, live = pair
    keys = dead.collection("keys", int)
    await keys.put("key", 1)
    async with stalled(dead, writes, keys.delete("key", [event("revoked")])):
        await left(namespace, "Secret", "document", 0)
        await eventually(lambda: types(live))
        assert (await live.collection("keys", int).read_consistent(), await types(live)) == ({}, ["revoked"])


async def test_a_pvc_that_is_deleted_from_outside_ends_its_sandbox_once(namespace, pair):
    first, second = pair
    await first.save(box := record(), [event("made")])
    name = f"sandlot-{box.machine}"
    namespace.admin.patch("PersistentVolumeClaim", name, {"metadata": {"finalizers": ["test.example/hold"]}})
    namespace.admin.delete("PersistentVolumeClaim", name)
    assert (await second.read_consistent(box.id)).state is State.DELETING
    assert await second.find_due(0) == ([box.id], None)
    namespace.admin.patch("PersistentVolumeClaim", name, {"metadata": {"finalizers": None}})
    [ended] = await eventually(lambda: first.events(EventQuery(after=1)))
    assert (ended.type, ended.sandbox_id, ended.data["reason"]) == (
        "sandbox.deleted",
        box.id,
        "claim_deleted",
    )
    await second.remove(box.id, [event("sandbox.deleted")])
    with pytest.raises(NotFound):
        await first.save(box)
    await second.append([event("last")])
    assert await types(second) == ["made", "sandbox.deleted", "last"]
    assert namespace.names("PersistentVolumeClaim", "sandbox") == []
