"""The objects that the store writes to the cluster and reads from it, and their size limits."""

import asyncio
import json
import random
import time
from dataclasses import replace

import pytest

from sandlot.kubernetes.client import claims, metadata_keys
from sandlot.kubernetes.store import chunks
from sandlot.model.errors import SetupError, TooLarge
from sandlot.model.events import EventQuery
from sandlot.model.provisioning import Provisioning, Script
from sandlot.model.sandbox import SandboxQuery, State, Timers
from tests.store.samples import TEAM, event, record
from tests.support.waiting import eventually

PVC = "PersistentVolumeClaim"


def noise(size):
    return random.Random(size).randbytes(size // 2).hex()


async def test_the_state_is_read_off_the_pod(namespace):
    store, box, told = await namespace.store(), record(state=State.RUNNING, started_at=1.0), []
    store.on_remote_change = lambda _, sandbox: told.append(sandbox.state)
    name = claims.claim_name(box.machine)

    async def shows(state):
        await eventually(lambda: store.find(SandboxQuery(states=frozenset([state]))))
        assert (await store.count_by_state())[state] == 1
        assert await store.read_consistent(box.id) == box
        return await store.get(box.id)

    await store.save(box)
    await shows(State.STOPPED)
    metadata = {
        "name": name,
        "labels": metadata_keys.base_labels(claims.ROLE),
        "finalizers": ["test.example/hold"],
    }
    namespace.admin.create(
        {"kind": "Pod", "metadata": metadata, "spec": {"containers": [{"name": "sandbox", "image": "none"}]}}
    )
    await shows(State.CREATING)
    namespace.admin.patch(
        "Pod", f"{name}/status", {"status": {"conditions": [{"type": "Ready", "status": "True"}]}}
    )
    assert await shows(State.RUNNING) == box
    namespace.admin.delete("Pod", name)
    assert (await shows(State.DELETING)).diagnostic.reason == "pod_deleted"
    assert await store.find_due(time.time()) == ([], None), "a Pod's end erases no disk"
    assert told == [State.CREATING, State.RUNNING, State.DELETING]


async def test_kubectl_shows_the_owner_and_deadlines_but_no_secret(namespace):
    store, secret = await namespace.store(), "open-sesame"
    spec = {"env": {"TOKEN": secret}, "provisioning": Provisioning(scripts=(Script(f"login {secret}"),))}
    await store.save(record(spec, name="work", clocks=Timers(hard_deadline=86400.5)))
    for kind in "keys", "credentials", "templates", "snapshot", "one that is added later":
        await store.collection(kind, str).put(secret, secret)
    [claim] = namespace.admin.list(
        PVC, labelSelector="sandlot/principal=team,sandlot/org=acme,sandlot/name=work"
    )
    assert claim["metadata"]["annotations"]["sandlot/hard-deadline"] == "1970-01-02T00:00:00Z"
    assert secret not in json.dumps(
        [claim, namespace.admin.list("ConfigMap"), namespace.admin.list("Secret")]
    )


async def test_a_record_that_is_too_large_is_refused_and_nothing_is_made(namespace):
    store = await namespace.store()
    await store.save(record({"env": {"LARGEST": noise(128 << 10)}}), [event()])
    with pytest.raises(TooLarge, match="Move long variables"):
        await store.save(record({"env": {"LARGER": noise(400 << 10)}}))
    assert len(namespace.admin.list(PVC)) == 1


async def test_a_record_that_cannot_be_read_is_refused_and_left_alone(namespace):
    store, boxes = await namespace.store(), [record(), record()]
    for box in boxes:
        await store.save(box)
    with pytest.raises(SetupError, match="another secret_key"):
        await namespace.store(secret_key="t" * 32)
    name = claims.claim_name(boxes[0].machine)
    namespace.admin.patch(PVC, name, {"metadata": {"annotations": {metadata_keys.RECORD: "{"}}})
    with pytest.raises(SetupError, match="damaged"):
        await store.read_consistent(boxes[0].id)
    assert await (await namespace.store()).find(SandboxQuery()) == boxes[1:]
    namespace.admin.patch(PVC, name, {"metadata": {"labels": {metadata_keys.FORMAT: "2"}}})
    for call in namespace.store, lambda: store.save(boxes[0]), lambda: store.remove(boxes[0].id):
        with pytest.raises(SetupError, match="Run the newer Sandlot"):
            await call()
    assert len(namespace.admin.list(PVC)) == 2


async def test_activity_is_written_seldom_and_undoes_no_change(namespace, pair):
    first, second = pair
    now = time.time()
    fresh, stale = record(active_at=now), record(active_at=now - 300, clocks=Timers(idle_seconds=900))
    for box in fresh, stale:
        await first.save(box)
    await second.get(stale.id)
    second.faults.watching.clear()
    await first.save(failed := replace(stale, state=State.FAILED))
    for step in range(50):
        await second.touch({fresh.id: now + step, stale.id: now + step})

    async def heard(box):
        return (await first.read_consistent(box.id)).active_at == now + 49

    await eventually(lambda: heard(stale))
    assert {request.url.path.rpartition("-")[2] for request in second.faults.writes} == {stale.machine}
    await first.save(failed)
    assert await first.read_consistent(stale.id) == replace(failed, active_at=now + 49)
    await second.close()
    assert await heard(fresh)


async def test_activity_writes_are_rate_limited_except_near_an_idle_timeout(namespace):
    store, now = await namespace.store(cluster_activity_rate=2), time.time()
    calm = [record(active_at=now - 100) for _ in range(6)]
    urgent = [record(active_at=now - 100, clocks=Timers(idle_seconds=101)) for _ in range(3)]
    await asyncio.gather(*map(store.save, calm + urgent))
    store.faults.sent.clear()
    began = time.monotonic()
    await store.touch({box.id: now for box in calm + urgent})
    await eventually(lambda: asyncio.sleep(0, len(store.faults.writes) == 9))
    assert time.monotonic() - began > 2.9
    assert {it.url.path.rpartition("-")[2] for it in store.faults.writes[:3]} == {it.machine for it in urgent}


async def test_reads_and_idling_make_no_request(namespace, fast_reconcile):
    store, box = await namespace.store(), record()
    await store.save(box, [event()])
    await store.collection("keys", int).put("key", 1, [event()])
    await eventually(
        lambda: asyncio.to_thread(lambda: sum(it[0] == "watch" for it in namespace.space.requests()) >= 5)
    )
    before = len(namespace.space.requests())
    assert await store.get(box.id) == await store.by_name(TEAM, box.name) == box
    assert await store.collection("keys", int).all() == {"key": 1}
    await store.trim_events(0, 100)
    await asyncio.sleep(1)  # long enough for the reconcilers to run
    assert namespace.space.requests()[before:] == []


async def test_the_log_keeps_to_its_cap_between_trims(namespace):
    store = await namespace.store(cluster_max_events=100)
    for _ in range(8):
        await store.append([event() for _ in range(64)])
    assert len(namespace.names("ConfigMap", "events")) == 2
    await store.append(
        [event(text=noise(60_000)), event(text=noise(60_000)), event(text=noise(70_000), kept=1)]
    )
    await store.trim_events(0, 1000)
    found = await (await namespace.store()).events(EventQuery())
    assert [each.id for each in found] == [514, 515], "the cap is on bytes too"
    assert found[-1].data == {"kept": 1, "truncated": True}
    await store.trim_events(time.time(), 1000)
    assert namespace.names("ConfigMap", "events") == []
    assert not namespace.admin.get("ConfigMap", "sandlot-events")["data"]["events.jsonl"]


async def test_a_damaged_log_is_named_and_goes_on_once_its_head_is_deleted(namespace, pair):
    await pair[0].append([event("before")])
    namespace.admin.patch("ConfigMap", "sandlot-events", {"data": {"events.jsonl": "{"}})
    with pytest.raises(SetupError, match="damaged event"):
        await namespace.store()
    namespace.admin.delete("ConfigMap", "sandlot-events")
    await pair[0].append([event("after")])
    [found] = await eventually(lambda: pair[1].events(EventQuery(types=("after",))))
    assert found.id == 2


async def test_the_oldest_output_and_orphaned_chunks_are_deleted(namespace, monkeypatch):
    store = await namespace.store(cluster_max_output_mb=1)
    outputs, pages = (store.collection(kind, str) for kind in ("run-outputs", "task-events"))
    await pages.put("task/0", noise(100_000))
    for key in "abc":
        await outputs.put(key, noise(800_000))

    async def holds(keys, parts):
        return list(await outputs.all()) == keys and len(namespace.names("Secret", "part")) == parts

    await eventually(lambda: holds(["b", "c"], 2))
    await chunks.write(namespace.client(), b"of a replica that died")
    monkeypatch.setattr(chunks, "_ORPHANED_AFTER", -60)
    await (await namespace.store()).collection("run-outputs", str).put("d", "short")
    await eventually(lambda: holds(["b", "c", "d"], 2))
    assert await pages.get("task/0") is None
