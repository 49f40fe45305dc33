import asyncio
import pickle
import time

import pytest

import sandlot
from sandlot import AsyncSandbox, Client, Sandbox
from sandlot.sdk import records
from tests.sdk.fake_servers import flaky_proxy
from tests.support.server import ADMIN_KEY


def test_a_with_block_deletes_created_but_not_connected_sandboxes(client, api):
    with pytest.raises(ZeroDivisionError), Sandbox.create(client=client, name="mine") as box:
        with Sandbox.connect("mine", client=client) as found:
            assert found.id == box.id
        assert box.reload().state == "running"
        raise ZeroDivisionError
    assert box.id not in api.ids()


def test_a_block_ends_quietly_if_the_sandbox_has_gone(client, api):
    with Sandbox.create(client=client) as box:
        api.delete(f"/v1/sandboxes/{box.id}")
    with pytest.raises(sandlot.NotFound):
        box.delete()


def test_a_disk_kept_inside_a_with_block_can_be_reused(client):
    with Sandbox.create(client=client, external={"user_id": "a/.."}) as box:
        box.files.write("note", "kept")
        box.delete(keep_disk=True)
    again = Sandbox.create(client=client, id=box.id, external={"user_id": "a/.."})
    assert again.files.read("note") == b"kept"
    assert again.claim("..", project_id="p ?#%").external.user_id == ".."
    assert client.purge.user("a/..").purged_count == client.purge.project(".").purged_count == 0
    assert client.purge.user("..").purged_count == 1


async def test_a_cancelled_task_deletes_its_sandbox(async_client, api):
    made = asyncio.Future()

    async def work():
        async with AsyncSandbox.create(client=async_client) as box:
            made.set_result(box.id)
            await box.run("sleep 600")

    task = asyncio.create_task(work())
    assert await made in api.ids()
    task.cancel()
    await asyncio.wait([task])
    assert made.result() not in api.ids()


async def test_a_create_is_a_coroutine(async_client):
    box = await asyncio.create_task(AsyncSandbox.create(client=async_client))
    assert (await box.pause()).state == "paused"


async def test_blocking_calls_work_inside_an_event_loop(box):
    assert [chunk.text for chunk in box.stream("echo hi")] == ["hi\n"]


def test_a_create_whose_response_is_lost_makes_one_sandbox(server, api):
    before = api.ids()
    with flaky_proxy(server.url, b"201 Created", b"201 Created") as way, Client(way.url, ADMIN_KEY) as client:
        box = Sandbox.create(client=client)
    assert way.pending == []
    assert api.ids() == [box.id, *before]


def test_a_command_whose_response_is_lost_is_not_run_again(server, box):
    with (
        flaky_proxy(server.url, b"duration_ms") as way,
        Client(way.url, ADMIN_KEY) as client,
        pytest.raises(sandlot.ConnectionFailed),
    ):
        Sandbox.connect(box.id, client=client).run("echo once >> log")
    assert box.files.read("log") == b"once\n"


def test_states_and_timers(box):
    states = [step().state for step in (box.pause, box.resume, box.stop, box.start)]
    assert states == ["paused", "running", "stopped", "running"]

    def ahead(moment):
        return pytest.approx(moment.timestamp() - time.time(), abs=100)

    assert ahead(box.update(name="renamed", ttl_seconds=1000).soft_deadline) == 1000
    assert ahead(box.refresh(2000).soft_deadline) == 2000
    assert ahead(box.set_timeout(5000, "delete").deadline) == 5000
    assert ahead(box.keepalive(3000).keepalive_until) == 3000
    assert box.name == "renamed"
    assert box.reload().timeline[-1].state == "running"


def test_a_list_goes_through_every_page(client, monkeypatch):
    monkeypatch.setattr(records, "_PAGE", 2)
    labels = {"kind": "a=b&c"}
    ids = [Sandbox.create(client=client, labels=labels).id for _ in range(3)][::-1]
    assert [info.id for info in client.sandboxes.list(labels=labels)] == ids
    assert [info.id for info in client.sandboxes.list(labels=labels, limit=2)] == ids[:2]
    assert client.sandboxes.list(labels=labels, states=["paused", "stopped"]) == []


@pytest.mark.parametrize("name", [".", "..", "a?b", "a#b", "%2F", "é ü"])
def test_a_name_stays_one_path_segment(client, name):
    with pytest.raises(sandlot.NotFound) as caught:
        Sandbox.connect(name, client=client)
    assert caught.value.code == "sandbox_not_found"


@pytest.mark.parametrize("name", ["", "box/files"])
def test_a_name_cannot_choose_another_route(client, name):
    with pytest.raises(sandlot.InvalidRequest, match="not a valid name or id"):
        Sandbox.connect(name, client=client)


def test_a_wrong_option_is_named(client):
    with pytest.raises(sandlot.InvalidRequest, match="memory_mb") as caught:
        Sandbox.create(client=client, memory_bm=512)
    assert (caught.value.code, caught.value.details) == ("unknown_field", {"field": "memory_bm"})


def test_keys_and_quotas(server, client):
    key = client.keys.create("sdk/tenant", org="..", name="test")
    assert key.key not in repr(key)
    assert key.id in [each.id for each in client.keys.list()]
    quota = client.quotas.set("org", "..", ephemeral=1)
    assert quota in client.quotas.list()

    with Client(server.url, key.key) as tenant:
        assert tenant.me().principal == "sdk/tenant"
        Sandbox.create(client=tenant)
        with pytest.raises(sandlot.QuotaExceeded) as caught:
            Sandbox.create(client=tenant)
        error = pickle.loads(pickle.dumps(caught.value))
        assert (error.status, error.retry_after, error.details["limit"]) == (429, 30, 1)
        assert error.request_id
        assert tenant.usage().sandboxes == client.usage("sdk/tenant", org="..").sandboxes
        assert tenant.usage().sandboxes["running"] == 1
        with pytest.raises(sandlot.Forbidden):
            tenant.pools()

        client.keys.revoke(key.id)
        with pytest.raises(sandlot.Unauthorized):
            tenant.me()
    client.quotas.clear("org", "..")
    assert quota not in client.quotas.list()
    assert client.pools()[0].template == "base"


def test_events_are_followed_across_a_broken_connection(server, box, client):
    with (
        flaky_proxy(server.url, b"sandbox.paused") as way,
        Client(way.url, ADMIN_KEY) as far,
        far.events.follow(sandbox=box.name, types=["sandbox.*"]) as events,
    ):
        box.pause()
        box.resume()
        seen = [next(events), next(events)]
    assert way.pending == []
    assert [event.type for event in seen] == ["sandbox.paused", "sandbox.resumed"]
    assert client.events.list(sandbox=box.id, types=["sandbox.*"])[-2:] == seen


def test_keeping_memory_is_refused_by_name_without_gvisor(box):
    for call in box.hibernate, lambda: box.fork(memory=True), lambda: box.snapshot(memory=True):
        with pytest.raises(sandlot.SandlotError, match="runsc"):
            call()
    assert not box.reload().hibernated
