"""Provisioning, forks, tasks and builds through the SDK."""

import asyncio
import secrets

import pytest

from sandlot import AsyncSandbox, BuildFailed, Client, CreateFailed, Sandbox
from tests.agents.test_tasks import PUPPET
from tests.support.server import ADMIN_KEY
from tests.support.waiting import until


def test_a_create_returns_once_it_is_provisioned(client):
    name = secrets.token_hex(4)
    client.credentials.create(name, value="hush", variable="WORD")
    scripts = ["sleep 0.1; echo $WORD > said"]
    with Sandbox.create(client=client, credentials=[name], scripts=scripts) as box:
        assert (box.info.state, box.info.provisioning.scripts) == ("running", 1)
        assert box.files.read_text("said") == "hush\n"
    client.credentials.delete(name)


@pytest.mark.parametrize("keep", [False, True])
def test_a_failed_create_raises_its_diagnostic(client, api, keep):
    before = set(api.ids())
    with (
        pytest.raises(CreateFailed, match="oh no") as caught,
        Sandbox.create(client=client, scripts=["echo oh no; exit 3"], keep_failed=keep),
    ):
        pass
    assert caught.value.code == caught.value.diagnostic.reason == "script_failed"
    assert set(api.ids()) - before == ({caught.value.details["sandbox_id"]} if keep else set())


def test_a_with_block_deletes_a_sandbox_that_fails_during_wait(client, api):
    before, steps = api.ids(), []
    with (
        pytest.raises(CreateFailed),
        Sandbox.create(client=client, scripts=[":", "false"], wait=False) as box,
    ):
        box.wait(on_step=steps.append)
    assert steps == ["Running script 1 of 2", "Running script 2 of 2"]
    assert api.ids() == before


async def test_a_cancelled_create_leaves_nothing(async_client, api):
    before = api.ids()
    creating = asyncio.ensure_future(AsyncSandbox.create(client=async_client, scripts=["sleep 600"]))
    await asyncio.to_thread(until, lambda: api.ids() != before)
    creating.cancel()
    with pytest.raises(asyncio.CancelledError):
        await creating
    assert api.ids() == before


@pytest.mark.slow
def test_a_failed_create_never_erases_a_kept_disk(client):
    external = {"user_id": "keeper"}
    box = Sandbox.create(client=client, external=external)
    box.files.write("work", "mine")
    box.delete(keep_disk=True)
    with pytest.raises(Exception, match="exit"):
        Sandbox.create(client=client, id=box.id, external=external, scripts=["false"])
    assert Sandbox.create(client=client, id=box.id, external=external).files.read_text("work") == "mine"


@pytest.mark.slow
async def test_forks_have_connections_of_their_own_and_end_with_their_blocks(server, api, monkeypatch):
    monkeypatch.setenv("SANDLOT_URL", server.url)
    monkeypatch.setenv("SANDLOT_API_KEY", ADMIN_KEY)
    before = api.ids()
    async with AsyncSandbox.create() as box, box.stream("read; echo on", open_stdin=True) as output:
        await box.files.write("note", "one")
        async with box.fork(env={"A": "b"}) as fork:
            assert (await fork.run("cat note; echo $A")).stdout == "oneb\n"
        await output.command.send("\n")
        assert [chunk.text async for chunk in output] == ["on\n"]
    assert api.ids() == before


def test_a_task_is_followed_and_continued(box):
    box.files.write("/usr/local/bin/opencode", PUPPET, mode=0o755, user="root")
    task = box.tasks.start("say one; touch made; finish", agent="opencode", timeout=60)
    assert [event.data["text"] for event in task.events() if event.type == "text"] == ["one"]
    assert (task.info.state, task.wait().files_changed) == ("succeeded", ["made"])
    second = box.tasks.run("exit 3", continues=task.id)
    assert (second.state, second.conversation) == ("failed", task.id)


@pytest.mark.slow
def test_a_failed_build_raises_with_its_step(server, api):
    with Client(server.url, api.new_key()) as client:
        lines = []
        with pytest.raises(BuildFailed, match="oh no") as caught:
            client.templates.build("bad", steps=[{"run": "echo oh no; false"}], on_log=lines.append)
        assert caught.value.build.error.step == 1
        assert lines == list(client.templates.builds("bad").logs(caught.value.build.id))
        client.templates.delete("bad")
