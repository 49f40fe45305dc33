"""Every API on real Pods, with each request going to the next of two replicas."""

import itertools
import struct
from concurrent.futures import ThreadPoolExecutor
from functools import partial

import httpx
import pytest
from websockets.sync.client import connect

from tests.agents.task_client import Task
from tests.agents.test_tasks import equip
from tests.apis.test_cross_api import APIS, DEFAULTS, SHOWN, Native
from tests.cluster.harness.network import outside
from tests.cluster.replicas.replica_group import LEASE, running_replicas
from tests.e2b.protocol import variables
from tests.e2b.test_clients import NEWEST
from tests.support.client import expect_error, ok, sse_events
from tests.support.vendors import python_packages, run_python
from tests.support.waiting import until as _until

pytestmark = pytest.mark.timeout(900)
until = partial(_until, timeout=300)  # the node is emulated

E2B = """
import os
from e2b import Sandbox
turned = {"api_url": os.environ["E2B_SANDBOX_URL"], "sandbox_url": os.environ["E2B_API_URL"]}
first = Sandbox.create(timeout=900, envs={"SIX": "6"}, request_timeout=300)
second = Sandbox.connect(first.sandbox_id, timeout=900, **turned)
first.files.write("note", "hello")
assert second.files.read("note") == "hello"
reader = first.commands.run("read word; echo $word $SIX", background=True, stdin=True, timeout=0)
attached = second.commands.connect(reader.pid, timeout=0)
second.commands.send_stdin(reader.pid, "times\\n")
assert attached.wait().stdout == reader.wait().stdout == "times 6\\n"
first.pause()
assert Sandbox.connect(first.sandbox_id, **turned).commands.run("cat note").stdout == "hello"
assert second.get_metrics()
assert second.kill(request_timeout=300)
print("done")
"""


@pytest.fixture(scope="module")
def group(node_cluster):
    with (
        node_cluster.space() as space,
        running_replicas(space, replica_lease=2 * LEASE, pod_pull_policy="IfNotPresent") as group,
    ):
        yield group


@pytest.fixture
def api(group):
    group.pair()
    return with_long_timeout(group.client())


@pytest.fixture(scope="module")
def shared(group):
    group.pair()
    client = with_long_timeout(group.client())
    ok(client.post("/v1/credentials", json={"name": "key", "value": "old-key", "file": {"path": "key"}}))
    return client.create(credential_catalog=["key"], scripts=["echo ready > mark"], wait=True)


def with_long_timeout(client):
    client.timeout = 600
    return client


@pytest.mark.parametrize("kind", APIS)
def test_each_api_makes_uses_pauses_and_deletes_a_sandbox(group, api, kind):
    tenant = with_long_timeout(group.client(api.new_key()))
    own, native = kind(group, tenant), Native(group, tenant)
    id = own.create()
    until(lambda: own.states() == {own.format_id(id): "running"})
    assert own.run(id, ["sh", "-c", "echo 42 > answer; whoami; pwd"]).split() == DEFAULTS[kind][:2]
    assert [own.run(id, ["cat", "answer"]) for _ in range(3)] == ["42\n"] * 3
    own.pause(id)
    until(lambda: own.states() == {own.format_id(id): SHOWN[own.paused][kind]})
    ok(tenant.post(f"{native.path(id)}/start"))
    assert own.run(id, ["cat", "answer"]) == "42\n"
    own.delete(id)
    until(lambda: own.states() == {})


def test_e2bs_own_client(group, api):
    with outside():
        python_packages(*NEWEST)
    first, second = group.pair()
    given = variables(first.url, api.new_key()) | {"E2B_SANDBOX_URL": second.url}
    assert run_python(NEWEST, "-c", E2B, **given) == "done\n"


def test_commands_files_provisioning_and_stats(api, shared):
    assert (shared.read("mark"), shared.read("key")) == (b"ready\n", b"old-key")
    ok(api.patch("/v1/credentials/key", json={"value": "new-key"}))
    shared.write("data", content := bytes(range(256)) * 4096)
    assert (shared.read("data"), shared.out("cat key")) == (content, "new-key")

    command = shared.spawn("cat", open_stdin=True)
    ok(shared.post(f"{command}/stdin", params={"close": True}, content="hello"))
    with shared.stream("GET", f"{command}/logs?follow=true") as response:
        assert [data["data"] for name, data, _ in sse_events(response) if name == "stdout"] == ["hello"]
    for _ in range(2):
        assert until(lambda: ok(shared.get("/metrics"))["samples"])[-1]["memory_bytes"] > 0


def test_a_terminal_goes_on_through_another_replica(group, shared):
    def attach(replica):
        url = f"{replica.url.replace('http', 'ws')}{shared.path}/sessions/one"
        return connect(url, additional_headers={"Authorization": f"Bearer {shared.client.key}"}, proxy=None)

    first, second = group.pair()
    with attach(first) as link:
        link.send(b"\x01x=$((6 * 7)); echo is $x\n")
        assert any(b"is 42" in seen for seen in itertools.accumulate(each[1:] for each in link))
    with attach(second) as link:
        link.send(b"\x01exit $x\n")
        assert list(link)[-1][1:] == struct.pack("!i", 42)


def test_a_preview_is_served_by_both_and_cut_by_either(group, shared):
    shared.out("mkdir site; echo hello > site/index.html; truncate -s 10G site/large")
    shared.spawn("python3 -m http.server 8000", cwd="site")
    url = httpx.URL(ok(shared.get("/ports/8000"))["url"])
    first, second = group.pair()
    with httpx.Client(trust_env=False, follow_redirects=True, timeout=120) as browser:
        urls = [url.copy_with(port=each.preview_port) for each in (first, second)]
        for each in urls:
            until(lambda each=each: browser.get(each).text == "hello\n")
        with browser.stream("GET", browser.get(urls[1]).url.join("large")) as download:
            next(chunks := download.iter_bytes())
            ok(first.client().post(f"{shared.path}/ports/revoke"))
            with pytest.raises(httpx.TransportError):
                sum(map(len, chunks))
        assert browser.get(urls[1]).status_code == 401
    shared.out("rm site/large")


def test_a_code_context_and_a_chat_keep_their_state(api, shared):
    shared.do("run-code", language="bash", code="x=6")
    assert shared.do("run-code", language="bash", code="echo $((x * 7))")["stdout"] == "42\n"
    chat = equip(shared).do("chats", agent="opencode")["id"]
    for word in "first", "second":
        task = ok(api.post(f"/v1/chats/{chat}/messages", json={"prompt": f"say {word}; finish"}))
        assert ok(shared.get(f"/tasks/{task['id']}", params={"wait": True}))["message"] == word
    assert ok(api.get(f"/v1/chats/{chat}")) == ok(api.get(f"/v1/chats/{chat}"))


def test_a_fork_and_a_snapshot(api, shared):
    shared.write("copied", "yes")
    fork = shared.do("fork")
    assert ok(api.post(f"/v1/sandboxes/{fork['id']}/exec", json={"command": "cat copied"}))["stdout"] == "yes"
    ok(api.delete(f"/v1/sandboxes/{fork['id']}"))
    shared.do("snapshots", name="kept")
    expect_error(shared.post("/snapshots", json={"name": "kept"}), 409, "name_taken")
    elsewhere = api.post("/v1/sandboxes", json={"snapshot": "kept", "workdir": "/srv/app"})
    assert expect_error(elsewhere, 400, "unsupported")["field"] == "workdir"
    ok(api.delete("/v1/snapshots/kept"))


def test_a_task_a_main_command_and_a_create_when_the_leader_is_killed(group, api, shared):
    leader, other = group.pair()
    first = with_long_timeout(leader.client())
    ending = first.create(main=["sh", "-c", "until [ -e go ]; do sleep 1; done; exit 3"])
    task = Task(equip(shared), "say one; pause go; say two; finish", agent="opencode")
    assert task.first("text") == {"text": "one"}
    busy = ok(
        other.client().get(f"/sandboxd/v1/sandboxes/{APIS[4].format_id(Native(group, api).read(shared.id))}")
    )
    assert busy["active_task_id"] == task.id

    pods = len(group.admin.list("Pod"))
    with ThreadPoolExecutor() as pool:
        create = pool.submit(first.post, "/v1/sandboxes", json={"name": "half"})
        until(lambda: api.get("/v1/sandboxes/half").is_success and len(group.admin.list("Pod")) > pods)
        leader.kill()
        assert isinstance(create.exception(), httpx.TransportError)
    ending.client = api
    ending.write("go", "")
    shared.write("/tmp/go", "")

    assert (task.result()["state"], task.result()["message"]) == ("succeeded", "onetwo")
    assert until(lambda: (info := ending.info())["state"] == "stopped" and info)["exit_code"] == 3
    until(lambda: api.get("/v1/sandboxes/half").status_code == 404 and not group.locks())
    ok(ending.delete())
    until(lambda: len(group.admin.list("Pod")) == len(group.admin.list("PersistentVolumeClaim")) == 1)
