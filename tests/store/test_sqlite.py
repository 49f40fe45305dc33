import asyncio
import itertools
import random
import time
from dataclasses import replace
from functools import partial

import pytest

from sandlot.model.errors import QuotaExceeded
from sandlot.model.events import EventQuery
from sandlot.model.quota import Quota, TenantUsage
from sandlot.model.sandbox import SandboxQuery, State, Tier
from sandlot.store.sqlite import SqliteStore
from tests.store.contract import StoreContract
from tests.store.samples import OTHER, TEAM, event, record


class TestSqlite(StoreContract):
    @pytest.fixture
    async def store(self, tmp_path):
        store = SqliteStore(tmp_path / "sandlot.db")
        await store.open()
        yield store
        await store.close()


async def test_totals_and_cached_records_follow_every_write(tmp_path):
    """Against a full read, after writes that succeed, are refused, or lose their caller."""
    chance, path = random.Random(1), tmp_path / "sandlot.db"
    samples, store = [record(owner=owner) for owner in [TEAM, OTHER] * 3], SqliteStore(path)

    def refuse(held):
        raise QuotaExceeded("no")

    for turn in range(150):
        sandbox, told = chance.choice(samples), []
        spec = replace(sandbox.spec, disk_mb=chance.choice([100, 200]), tier=chance.choice(list(Tier)))
        sandbox = replace(sandbox, spec=spec, state=chance.choice(list(State)))
        saves = [partial(store.save, sandbox), partial(store.save, sandbox, admit=refuse)]
        others = [partial(store.remove, sandbox.id), partial(store.touch, {sandbox.id: 2e9 + turn})]
        write = asyncio.create_task(chance.choice(saves * 2 + others)())
        await asyncio.sleep(0)
        if turn % 5 == 0:
            write.cancel()
        await asyncio.gather(write, store.append([]), return_exceptions=True)
        if turn % 50 == 49:
            await store.close()
            store = SqliteStore(path)

        stored = await store.find(SandboxQuery(states=frozenset(State)))
        assert [await store.get(it.id) for it in samples] == [
            next((each for each in stored if each.id == it.id), None) for it in samples
        ]
        rest = [
            it
            for it in stored
            if (it.owner, it.spec.tier) == (sandbox.owner, spec.tier) and it.id != sandbox.id
        ]
        with pytest.raises(QuotaExceeded):
            await store.save(sandbox, admit=lambda held, told=told: (told.append(held), refuse(held)))
        visible = [it for it in rest if it.state is not State.DETACHED]
        assert told == [TenantUsage(len(visible), sum(it.spec.disk_mb for it in rest))]
    await store.close()


async def test_a_create_and_a_page_take_as_many_steps_among_many_as_among_few(tmp_path):
    async def steps():
        count = itertools.count()
        for connection in store.database._reader, store.database._writer:
            connection.set_progress_handler(lambda: next(count) and None, 1)
        await store.save(new := record(state=State.STOPPED), admit=lambda held: None)
        assert len(await store.find(SandboxQuery(new.owner, limit=3))) == 3
        assert len(await store.find(SandboxQuery(new.owner, frozenset([State.RUNNING]), limit=3))) == 3
        return next(count)

    store = SqliteStore(tmp_path / "sandlot.db")
    await asyncio.gather(*(store.save(record(state=State.RUNNING)) for _ in range(5)))
    few = await steps()
    await asyncio.gather(*(store.save(record(state=State.STOPPED)) for _ in range(300)))
    assert await steps() < 1.5 * few
    await store.close()


async def test_a_reader_that_sees_an_event_sees_its_change(tmp_path):
    store = SqliteStore(tmp_path / "sandlot.db")
    quotas, old = store.collection("quotas", Quota), record()
    await asyncio.gather(store.save(old), quotas.put("key", Quota(1)))
    changes = [
        (partial(store.save, new := replace(old, name="new")), partial(store.get, old.id), new),
        (partial(store.remove, old.id), partial(store.get, old.id), None),
        (partial(quotas.put, "key", Quota(2)), partial(quotas.get, "key"), Quota(2)),
        (partial(quotas.delete, "key"), partial(quotas.get, "key"), None),
    ]
    for number, (write, read, expected) in enumerate(changes):
        await read()
        writing = asyncio.create_task(write([event()]))
        await asyncio.sleep(0)
        await read()
        while len(await store.events(EventQuery())) == number:
            time.sleep(0.001)  # the loop must not hear of the commit
        assert await read() == expected
        await writing
    await store.close()
