"""Contract tests for every store. A subclass provides the `store` fixture."""

import asyncio
import random
from dataclasses import replace

import pytest

from sandlot.model.errors import QuotaExceeded
from sandlot.model.events import EventQuery
from sandlot.model.identity import Owner
from sandlot.model.quota import Quota, TenantUsage
from sandlot.model.sandbox import External, IdempotencyRecord, SandboxQuery, State, Tier
from sandlot.store.interface import NameTaken
from tests.store.samples import OTHER, TEAM, at_most, event, record

UNUSUAL_TEXT = 'Ünï/çode \u0085\u2028 "quoted" ,a=b \n' + "x" * 80


async def types(store, **query):
    return [each.type for each in await store.events(EventQuery(**query))]


class StoreContract:
    async def test_a_record_round_trips_by_each_key(self, store):
        owner = Owner(UNUSUAL_TEXT, UNUSUAL_TEXT)
        spec = {"env": {"A": UNUSUAL_TEXT}, "labels": {UNUSUAL_TEXT: UNUSUAL_TEXT}, "template": UNUSUAL_TEXT}
        box = record(spec, owner=owner, name=UNUSUAL_TEXT, receipt=IdempotencyRecord(UNUSUAL_TEXT, "print"))
        await store.save(box)
        assert await store.get(box.id) == await store.read_consistent(box.id) == box
        assert (
            await store.by_name(owner, UNUSUAL_TEXT)
            == await store.by_idempotency_key(owner, UNUSUAL_TEXT)
            == box
        )
        assert await store.by_machine(box.machine) == box
        assert (
            await store.by_name(OTHER, UNUSUAL_TEXT)
            is await store.by_idempotency_key(OTHER, UNUSUAL_TEXT)
            is None
        )
        await store.remove(box.id, [event("gone")])
        await store.remove(box.id)
        assert await store.get(box.id) is await store.read_consistent(box.id) is None
        assert await store.by_name(owner, UNUSUAL_TEXT) is await store.by_machine(box.machine) is None
        assert await types(store) == ["gone"]

    async def test_a_name_is_unique_per_owner_until_released(self, store):
        first, second = record(name="work"), record(name="spare")
        for box in first, second, record(name="work", owner=OTHER):
            await store.save(box)
        for rival in record(name="work"), replace(second, name="work"):
            with pytest.raises(NameTaken):
                await store.save(rival, [event()])
        assert (await store.get(second.id), await types(store)) == (second, [])
        await store.save(replace(first, state=State.DETACHED))
        await store.save(replace(second, name="work"))
        assert (await store.by_name(TEAM, "work")).id == second.id
        assert await store.by_name(TEAM, "spare") is None
        with pytest.raises(NameTaken):
            await store.save(first)

    async def test_admission_sees_the_owners_other_usage_in_the_tier(self, store):
        box, seen = record(), []
        others = (
            record(),
            record(state=State.DETACHED),
            record(owner=OTHER),
            record({"tier": Tier.PERSISTENT}),
        )
        for each in *others, box:
            await store.save(each)
        await store.save(replace(box, spec=replace(box.spec, disk_mb=150)), admit=seen.append)
        assert set(seen) == {TenantUsage(1, 200)}
        assert await store.tenant_usage(TEAM, Tier.EPHEMERAL) == TenantUsage(2, 350)
        assert await store.tenant_usage(Owner("nobody"), Tier.EPHEMERAL) == TenantUsage()

    async def test_concurrent_creates_fill_a_quota_exactly(self, store):
        saves = (store.save(record(), [event()], at_most(3)) for _ in range(12))
        outcomes = await asyncio.gather(*saves, return_exceptions=True)
        assert sorted(map(type, filter(None, outcomes)), key=str) == [QuotaExceeded] * 9
        assert len(await store.find(SandboxQuery())) == len(await types(store)) == 3

    async def test_lists_are_filtered_ordered_and_paged(self, store):
        pick = random.Random(8).choice
        boxes = [
            record(
                {"tier": pick(list(Tier)), "template": pick("ab"), "labels": {"k": pick("ab")}},
                owner=pick([TEAM, OTHER]),
                state=pick([State.STOPPED, State.FAILED, State.CREATING, State.DETACHED]),
                created_at=pick([1.0, 2.0, 3.0]),
                external=External(pick("ab"), pick("ab")),
            )
            for _ in range(24)
        ]
        await asyncio.gather(*map(store.save, boxes))
        boxes.sort(key=lambda box: (box.created_at, box.id), reverse=True)
        for query, test in (
            (SandboxQuery(), lambda _: True),
            (SandboxQuery(TEAM, frozenset(State)), lambda box: box.owner == TEAM),
            (SandboxQuery(states=frozenset([State.FAILED])), lambda _: True),
            (SandboxQuery(tier=Tier.PERSISTENT), lambda box: box.spec.tier is Tier.PERSISTENT),
            (SandboxQuery(template="a"), lambda box: box.spec.template == "a"),
            (SandboxQuery(labels={"k": "b"}), lambda box: box.spec.labels["k"] == "b"),
            (SandboxQuery(external_user_id="a"), lambda box: box.external.user_id == "a"),
            (SandboxQuery(external_project_id="b"), lambda box: box.external.project_id == "b"),
        ):
            paged, before = [], None
            while page := await store.find(replace(query, before=before, limit=4)):
                assert len(page) <= 4
                paged, before = paged + page, (page[-1].created_at, page[-1].id)
            expected = [box for box in boxes if box.state in query.states and test(box)]
            assert paged == await store.find(query) == expected != []
        assert await store.count_by_state() == {
            state: sum(box.state is state for box in boxes) for state in State
        }

    async def test_find_due_returns_due_ids_and_the_next_time(self, store):
        boxes = [record(due_at=at) for at in (20.0, 10.0, 30.0, None)]
        for box in boxes:
            await store.save(box)
        assert await store.find_due(5) == ([], 10)
        assert await store.find_due(20) == ([boxes[1].id, boxes[0].id], 30)
        await store.save(replace(boxes[1], due_at=None))
        await store.remove(boxes[2].id)
        assert await store.find_due(99) == ([boxes[0].id], None)

    async def test_activity_only_moves_forward(self, store):
        await store.save(box := record())
        await store.touch({box.id: 50.0, record().id: 60.0})
        await store.touch({box.id: 40.0})
        assert await store.find(SandboxQuery()) == [await store.get(box.id)] == [replace(box, active_at=50.0)]

    @pytest.mark.parametrize("kind", ["quotas", "keys", "task-events"])
    async def test_documents_are_found_by_key_and_by_prefix(self, store, kind):
        documents, others = store.collection(kind, Quota), store.collection(f"{kind}-2", Quota)
        keys = ["a/2", "a/10", "ab", UNUSUAL_TEXT, "", "b/1"]
        for number, key in enumerate(keys):
            await documents.put(key, Quota(number))
        await documents.put("ab", Quota(9), [event("put")])
        await documents.delete("b/1", [event("deleted")])
        await documents.delete("")
        await documents.delete("never")
        assert list(await documents.all()) == list(await documents.read_consistent()) == sorted(keys[:4])
        assert list((await documents.all("a/")).items()) == [("a/10", Quota(1)), ("a/2", Quota(0))]
        assert list(await documents.read_consistent("a/1")) == ["a/10"]
        assert [await documents.get(key) for key in ("ab", UNUSUAL_TEXT, "b/1")] == [Quota(9), Quota(3), None]
        assert (await others.all(), await types(store)) == ({}, ["put", "deleted"])

    @pytest.mark.parametrize("kind", ["tasks", "run-outputs"])
    async def test_a_document_may_take_megabytes(self, store, kind):
        documents, text = store.collection(kind, str), random.Random(8).randbytes(1_200_000).hex()
        for value in text, "short", text[::-1]:
            await documents.put("big", value)
            assert await documents.all() == {"big": value}
        await documents.delete("big")
        assert await documents.get("big") is None

    async def test_events_are_notified_and_queryable(self, store):
        told, id = [], record().id
        store.on_events = told.extend
        events = [
            event(
                "sandbox.created",
                sandbox_id=id,
                state=State.CREATING,
                text=UNUSUAL_TEXT,
                more={"list": [1.5, None]},
            ),
            event("command.ran", sandbox_id=id),
            event("sandbox.stopped", OTHER, sandbox_id=id, state=State.STOPPED),
            event("key.created"),
        ]
        await store.append(events[:1])
        await store.append(events[1:])
        found = await store.events(EventQuery())
        assert [replace(each, id=0) for each in found] == [replace(each, id=0) for each in told] == events
        assert [each.id for each in found] == [1, 2, 3, 4]
        for query, ids in (
            (EventQuery(owner=TEAM), [1, 2, 4]),
            (EventQuery(TEAM, id), [1, 2]),
            (EventQuery(sandbox_id=id, timeline=True), [1, 3]),
            (EventQuery(types=("sandbox.*", "key.created", "command")), [1, 3, 4]),
            (EventQuery(after=1, before=4), [2, 3]),
            (EventQuery(limit=2, newest_first=True), [4, 3]),
        ):
            assert [each.id for each in await store.events(query)] == ids

    async def test_events_are_trimmed_and_ids_are_never_reused(self, store):
        async def ids():
            return [each.id for each in await store.events(EventQuery(limit=1000))]

        for start in range(0, 200, 40):
            await store.append([event(at=float(at)) for at in range(start, start + 40)])
        await store.trim_events(before=30, keep=1000)
        assert await ids() == list(range(31, 201))
        await store.trim_events(before=0, keep=50)
        assert await ids() == list(range(151, 201))
        await store.trim_events(before=1000, keep=50)
        await store.append([event()])
        assert await ids() == [201]
