"""Two stores on one namespace."""

import asyncio
from collections import Counter
from dataclasses import replace

import pytest

from sandlot.kubernetes.client import claims
from sandlot.model.errors import QuotaExceeded
from sandlot.model.events import EventQuery
from sandlot.model.sandbox import IdempotencyRecord, SandboxQuery, State
from sandlot.store.interface import IdempotencyKeyTaken, IdTaken, MachineTaken, NameTaken
from tests.store.samples import OTHER, TEAM, at_most, event, record
from tests.support.waiting import eventually


def make_spare(namespace, machine):
    claim = claims.manifest(machine, 100, namespace.settings())
    claim["metadata"]["labels"] |= {claims.SPARE: "true", claims.POOL: "base"}
    claim["metadata"]["annotations"] |= {claims.DISK: "the backend's"}
    return namespace.admin.create(claim)["metadata"]["name"]


async def race(pair, boxes, admit=None):
    saves = (pair[number % 2].save(box, [event()], admit) for number, box in enumerate(boxes))
    return Counter(
        outcome and type(outcome) for outcome in await asyncio.gather(*saves, return_exceptions=True)
    )


async def test_together_they_fill_a_quota_exactly(namespace, pair):
    assert await race(pair, [record() for _ in range(20)], at_most(5)) == {None: 5, QuotaExceeded: 15}
    assert len(namespace.names("PersistentVolumeClaim", "sandbox")) == 5


async def test_a_replica_whose_watch_is_behind_cannot_exceed_a_quota(namespace, pair):
    first, second = pair
    second.faults.watching.clear()
    await first.save(record(), admit=at_most(1))
    stood, resume = second.faults.freeze_after(0)
    late = asyncio.create_task(second.save(record(), admit=at_most(1)))
    await stood.wait()
    resume.set()
    await eventually(
        lambda: asyncio.to_thread(lambda: len(namespace.names("PersistentVolumeClaim", "sandbox")) == 2)
    )
    second.faults.watching.set()
    with pytest.raises(QuotaExceeded):
        await late
    assert len(namespace.names("PersistentVolumeClaim", "sandbox")) == 1


async def test_only_one_gets_a_name_an_id_or_an_idempotency_key(namespace, pair):
    id = record().id
    for error, boxes in (
        (NameTaken, [record(name="work") for _ in range(6)]),
        (IdTaken, [record(id=id, owner=owner) for owner in [TEAM, OTHER] * 3]),
        (IdempotencyKeyTaken, [record(receipt=IdempotencyRecord("key", "print")) for _ in range(6)]),
    ):
        assert await race(pair, boxes) == {None: 1, error: 5}
    assert len(namespace.names("PersistentVolumeClaim", "sandbox")) == 3


async def test_a_spare_goes_to_one_and_outlives_a_refusal(namespace):
    name, doomed = make_spare(namespace, "warm"), make_spare(namespace, "doomed")
    pair = await namespace.store(), await namespace.store()
    with pytest.raises(QuotaExceeded):
        await pair[0].save(record(machine="warm"), admit=at_most(0))
    assert await race(pair, [record(machine="warm") for _ in range(6)]) == {None: 1, MachineTaken: 5}
    metadata = namespace.admin.get("PersistentVolumeClaim", name)["metadata"]
    assert not {claims.SPARE, claims.POOL} & set(metadata["labels"])
    assert metadata["annotations"][claims.DISK] == "the backend's"
    pair[0].faults.watching.clear()
    namespace.admin.delete("PersistentVolumeClaim", doomed)
    for _ in "before its watch has heard", "and after":
        with pytest.raises(MachineTaken):
            await pair[0].save(record(machine="doomed"))
    assert namespace.names("PersistentVolumeClaim", "sandbox") == [name]


async def test_a_lookup_by_key_finds_a_new_record(pair):
    first, second = pair
    box = record(receipt=IdempotencyRecord("key", "print"))
    second.faults.watching.clear()
    await first.save(box)
    await first.collection("keys", int).put("new", 1)
    assert await second.collection("keys", int).get("new") == 1
    second.faults.sent.clear()
    asked = asyncio.gather(
        second.get(box.id), second.by_name(TEAM, box.name), second.by_idempotency_key(TEAM, "key")
    )
    await eventually(lambda: asyncio.sleep(0, second.faults.sent))
    second.faults.watching.set()
    assert await asked == [box] * 3
    assert len(second.faults.sent) == 1


async def test_read_consistent_bypasses_a_lagging_watch(pair):
    first, second = pair
    here, there = (store.collection("keys", int) for store in pair)
    await first.save(box := record())
    await here.put("old", 1)
    assert (await second.get(box.id), await there.get("old")) == (box, 1)
    second.faults.watching.clear()
    await first.save(box := replace(box, state=State.FAILED))
    await here.delete("old")
    await here.put("new", 2)
    assert await second.read_consistent(box.id) == box
    assert await there.read_consistent() == await there.all() == {"new": 2}


async def test_a_store_is_notified_only_of_remote_changes(pair):
    heard = [], []
    for store, notes in zip(pair, heard, strict=True):
        store.on_remote_change = lambda *change, notes=notes: notes.append(change)
        store.collection("keys", int).watch(lambda *change, notes=notes: notes.append(change))
    keys, box = pair[0].collection("keys", int), record()
    steps = (
        (lambda: pair[0].save(box), (box.id, box)),
        (lambda: pair[0].remove(box.id), (box.id, None)),
        (lambda: keys.put("a", 1), ("a", 1)),
        (lambda: keys.delete("a", [event()]), ("a", None)),
        (lambda: keys.put("b", 2), ("b", 2)),
        (lambda: keys.delete("b"), ("b", None)),
    )
    for step, change in steps:
        await step()
        await eventually(lambda change=change: asyncio.sleep(0, change in heard[1]))
    assert heard == ([], [change for _, change in steps])
    assert await pair[1].find(SandboxQuery()) == []


async def test_all_see_the_same_events_once_and_in_order(namespace, pair):
    told = [], []
    for store, notes in zip(pair, told, strict=True):
        store.on_events = store.on_remote_events = notes.extend
    behind = await namespace.store()
    behind.faults.watching.clear()
    pair[1].faults.drop_responses()

    async def write(store, writer):
        for number in range(15):
            await store.append([event(writer=writer, number=number, part=part) for part in range(3)])

    await asyncio.gather(*(write(pair[writer % 2], writer) for writer in range(6)))
    await behind.append([event(writer=None)])
    await eventually(lambda: asyncio.sleep(0, len(told[0]) == len(told[1]) == 271))
    events = await behind.events(EventQuery(limit=1000))
    assert [each.id for each in events] == list(range(1, 272))
    for store in *pair, await namespace.store():
        assert await store.events(EventQuery(limit=1000)) == events
    assert [sorted(notes, key=lambda each: each.id) for notes in told] == [events] * 2
    for writer in range(6):
        own = [(it.data["number"], it.data["part"]) for it in events if it.data["writer"] == writer]
        assert own == [(number, part) for number in range(15) for part in range(3)]


async def test_an_event_whose_answer_is_lost_under_many_others_is_logged_once(pair):
    async def bury():
        pair[0].faults.interceptor = None
        for number in range(12):
            await pair[1].append([event(number=number)])

    pair[0].faults.drop_responses(meanwhile=bury)
    await pair[0].append([event(number="lost")])
    logged = [each.data["number"] for each in await pair[0].events(EventQuery(limit=1000))]
    assert logged == ["lost", *range(12)]
