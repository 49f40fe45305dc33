"""The client and its caches, against an API server that restarts, compacts and throttles."""

import asyncio
import gc
import time
import warnings

import httpx2
import pytest

from sandlot.kubernetes.client import informer as caches
from sandlot.kubernetes.client import metadata_keys
from sandlot.kubernetes.client.cluster import Cluster
from sandlot.kubernetes.client.connection import ClusterUnreachable
from sandlot.kubernetes.client.objects import (
    CONFIG_MAP,
    PVC,
    AlreadyExists,
    Kind,
    ObjectNotFound,
    RequestRejected,
    VersionConflict,
    name_of,
)
from sandlot.model.errors import SetupError, TooLarge
from sandlot.settings.schema import Settings
from tests.support.waiting import TIMEOUT


def note(name, **data):
    return {
        "kind": "ConfigMap",
        "metadata": {"name": name, "labels": metadata_keys.base_labels("note")},
        "data": data,
    }


def count_up(found):
    found["data"]["count"] = str(int(found["data"]["count"]) + 1)
    return found


async def seen(cache, name, test=bool):
    return await asyncio.wait_for(cache.wait_for(name, test), TIMEOUT)


async def test_a_lost_race_is_told_apart_from_other_failures(namespace):
    cluster = namespace.client()
    first = await cluster.create(CONFIG_MAP, note("a", count="0"))
    await cluster.update(CONFIG_MAP, "a", count_up)
    for error, call in (
        (AlreadyExists, lambda: cluster.create(CONFIG_MAP, note("a"))),
        (VersionConflict, lambda: cluster.replace(CONFIG_MAP, first)),
        (
            VersionConflict,
            lambda: cluster.delete(CONFIG_MAP, "a", version=first["metadata"]["resourceVersion"]),
        ),
        (VersionConflict, lambda: cluster.delete(CONFIG_MAP, "a", uid="another")),
        (ObjectNotFound, lambda: cluster.update(CONFIG_MAP, "b", count_up)),
        (ObjectNotFound, lambda: cluster.patch(PVC, "b", {})),
        (TooLarge, lambda: cluster.create(CONFIG_MAP, note("b", text="x" * (2 << 20)))),
        (RequestRejected, lambda: cluster.create(CONFIG_MAP, note("Not A Name"))),
        (RequestRejected, lambda: cluster.list(Kind("v1", "ServiceAccount", "serviceaccounts"))),
        (ValueError, lambda: cluster.delete(CONFIG_MAP, "")),
    ):
        with pytest.raises(error):
            await call()
    assert [await cluster.delete(CONFIG_MAP, "a") for _ in range(2)] == [True, False]


async def test_racing_updates_whose_answers_are_lost_each_count_once(namespace):
    first, second = namespace.client(), namespace.client()
    blank = note("a", count="0")
    first.faults.drop_responses(meanwhile=lambda: second.update(CONFIG_MAP, "a", count_up))
    for _ in range(3):
        await first.update(CONFIG_MAP, "a", count_up, blank=blank)
    made = 3 + len(second.faults.writes)
    assert namespace.admin.get("ConfigMap", "a")["data"]["count"] == str(made)
    first.faults.interceptor = None
    await asyncio.gather(*(each.update(CONFIG_MAP, "a", count_up) for each in [first, second] * 6))
    assert namespace.admin.get("ConfigMap", "a")["data"]["count"] == str(made + 12)


async def test_a_write_with_an_unknown_outcome_is_not_repeated(namespace):
    first, second = namespace.client(), namespace.client()
    await first.create(CONFIG_MAP, note("a", count="0"))

    async def bury():
        for _ in range(10):
            await second.update(CONFIG_MAP, "a", count_up)

    first.faults.drop_responses(meanwhile=bury)
    with pytest.raises(ClusterUnreachable, match="was lost"):
        await first.update(CONFIG_MAP, "a", count_up)
    assert namespace.admin.get("ConfigMap", "a")["data"]["count"] == "11"


async def test_429_is_waited_out_for_as_long_as_it_asks(namespace):
    cluster, times = namespace.client(cluster_timeout=5), []

    async def push_back(request, send):
        times.append(time.monotonic())
        wait = {1: "1", 3: "60"}.get(len(times))
        return httpx2.Response(429, headers={"Retry-After": wait}) if wait else await send()

    cluster.faults.interceptor = push_back
    await cluster.create(CONFIG_MAP, note("a"))
    assert times[1] - times[0] >= 1
    with pytest.raises(ClusterUnreachable):
        await cluster.create(CONFIG_MAP, note("b"))
    assert namespace.names("ConfigMap", "note") == ["a"]


async def test_the_write_guard_delays_or_forbids_a_write(namespace):
    cluster, verdicts = namespace.client(), [SetupError("never"), None, ClusterUnreachable("not yet")]

    def write_guard(kind):
        if verdict := verdicts.pop():
            raise verdict

    cluster.write_guard = write_guard
    await cluster.create(CONFIG_MAP, note("a"))
    with pytest.raises(SetupError):
        await cluster.delete(CONFIG_MAP, "a")
    assert await cluster.get(CONFIG_MAP, "a")


async def test_a_call_that_is_cancelled_at_any_point_leaves_no_socket(namespace):
    for steps in range(40):
        cluster = Cluster(namespace.settings())
        call = asyncio.create_task(cluster.get(CONFIG_MAP, "a"))
        for _ in range(steps):
            await asyncio.sleep(0)
        call.cancel()
        await asyncio.wait([call])
        await cluster.close()
    with warnings.catch_warnings(record=True) as unclosed:
        warnings.simplefilter("always", ResourceWarning)
        del call, cluster
        gc.collect()
    assert unclosed == []


async def test_lists_are_paged(namespace, monkeypatch):
    monkeypatch.setattr(caches, "_PAGE", 2)
    for name in "abcde":
        namespace.admin.create(note(name))
    cluster = namespace.client()
    await cluster.cache(CONFIG_MAP).ensure_synced()
    assert len(cluster.faults.sent) == 3
    assert await cluster.list(CONFIG_MAP) == cluster.cache(CONFIG_MAP).all()
    assert [name_of(each) for each in await cluster.list(CONFIG_MAP, metadata_only=True)] == list("abcde")


async def test_own_writes_show_at_once_and_a_late_watch_undoes_none(namespace):
    cluster, changes = namespace.client(), []
    cache = cluster.cache(CONFIG_MAP)
    await cluster.open()
    index = cache.add_index(lambda found: [found["data"]["count"]])
    cache.subscribe(lambda _, new: changes.append(new and new["data"]["count"]))
    cluster.faults.watching.clear()
    await cluster.create(CONFIG_MAP, note("a", count="0"))
    await cluster.update(CONFIG_MAP, "a", count_up)
    await cluster.delete(CONFIG_MAP, "a")
    await cluster.create(CONFIG_MAP, note("a", count="5"))
    assert changes == ["0", "1", None, "5"]
    cluster.faults.watching.set()
    namespace.admin.create(note("b", count="7"))
    assert "managedFields" not in (await seen(cache, "b"))["metadata"]
    assert changes == ["0", "1", None, "5", "7"]
    assert (index.get("1"), index.get("5")) == ([], [cache.get("a")])


async def test_a_restart_and_a_410_lose_no_change_and_no_write(namespace):
    plane, cluster, writer = (
        namespace.space.cluster,
        namespace.client(),
        namespace.client(cluster_timeout=170),
    )
    cache, changed = cluster.cache(CONFIG_MAP), []
    for name in "kept", "changed", "deleted":
        namespace.admin.create(note(name, count="0"))
    await cluster.open()
    cache.subscribe(lambda old, new: changed.append(name_of(old or new)))
    real, back = cluster.faults._real.handle_async_request, asyncio.Event()

    async def later(request):
        await back.wait()
        return await real(request)

    cluster.faults._real.handle_async_request = later
    plane.stop()
    try:
        writing = asyncio.create_task(writer.update(CONFIG_MAP, "changed", count_up))
        with pytest.raises(ClusterUnreachable):
            await namespace.client(cluster_timeout=1).get(CONFIG_MAP, "kept")
    finally:
        await asyncio.to_thread(plane.start)
    await writing
    await writer.delete(CONFIG_MAP, "deleted")
    await writer.create(CONFIG_MAP, note("new"))
    plane.compact()
    await asyncio.to_thread(plane.restart)  # or its own cache of changes would still have them
    cluster.faults.sent.clear()
    back.set()
    await seen(cache, "deleted", lambda found: not found)
    assert cluster.faults.sent, "it listed again"
    assert sorted(changed) == ["changed", "deleted", "new"]
    assert cache.get("changed")["data"]["count"] == "1"
    namespace.admin.create(note("after"))
    await seen(cache, "after")
    assert cluster.connected


@pytest.mark.parametrize("text", [None, "", "token: [secret", "{}", "clusters: 3\ncontexts: secret"])
def test_a_bad_kubeconfig_is_named_and_not_quoted(tmp_path, text):
    if text is not None:
        (tmp_path / "config").write_text(text)
    with pytest.raises(SetupError, match=r"cannot connect to a cluster with .*/config") as caught:
        Cluster(Settings(kubeconfig=tmp_path / "config"))
    assert "secret" not in caught.value.message.replace(str(tmp_path), "")


async def test_a_403_is_retried_only_just_after_an_outage(namespace):
    cluster, answers = namespace.client(), []

    async def waking(request, send):
        if not answers:
            return await send()
        if not (status := answers.pop(0)):
            raise httpx2.ConnectError("refused")
        return httpx2.Response(status, json={"message": "forbidden"})

    cluster.faults.interceptor, answers[:] = waking, [403]
    with pytest.raises(RequestRejected):
        await cluster.create(CONFIG_MAP, note("a"))
    answers[:] = [None, 403, 403]
    assert name_of(await cluster.create(CONFIG_MAP, note("a"))) == "a"
