"""Who may call over HTTP, and as whom."""

import asyncio
import subprocess

import httpx
import pytest

from tests.mcp.test_transports import TREE, has_sleepers, sleepers
from tests.support.client import ok
from tests.support.server import ADMIN_KEY, environment

pytestmark = pytest.mark.slow

HELLO = {"protocolVersion": "2025-11-25", "capabilities": {}, "clientInfo": {"name": "a", "version": "1"}}


def post(url, key, method="initialize", params=HELLO, **headers):
    headers = {name.replace("_", "-"): value for name, value in headers.items()}
    headers = {"Accept": "application/json, text/event-stream", **headers}
    if key:
        headers["Authorization"] = f"Bearer {key}"
    body = {"jsonrpc": "2.0", "id": 1, "method": method, "params": params}
    return httpx.post(url, json=body, headers=headers, trust_env=False, verify=False, timeout=60)


@pytest.mark.parametrize(
    "given", [None, b"", b"Bearer", b"Bearer \xa0", b"Bearer a b", b"Bearer no", b"Basic YTpi"]
)
def test_without_a_good_key_nobody_is_the_operator(url, given):
    answer = post(url, None, **({} if given is None else {"Authorization": given}))
    assert (answer.status_code, answer.json()["code"]) == (401, "unauthorized")
    assert answer.headers["www-authenticate"].startswith("Bearer")


@pytest.mark.parametrize(
    ("headers", "status"),
    [
        ({"Host": "rebound.example"}, 421),
        ({"Host": "localhost.rebound.example:80"}, 421),
        ({"Origin": "http://rebound.example"}, 403),
        ({"Origin": "http://8000-box.localhost:7070"}, 403),  # a preview's page
        ({"Origin": "null"}, 403),
        ({"Host": "localhost:1", "Origin": "http://localhost:2"}, 200),
        ({"Host": "mcp.internal", "Origin": "https://mcp.internal"}, 200),
    ],
)
def test_only_allowed_hosts_are_served(url, headers, status):
    answer = post(url, ADMIN_KEY, **headers)
    assert answer.status_code == status
    assert ("--allow-host" in answer.text) == (status != 200)


async def test_each_caller_acts_with_its_own_key(mcp_helpers, url, api, box):
    keys = api.new_key("mcp-one"), api.new_key("mcp-one", scopes=["read:sandbox"]), api.new_key()
    async with (
        mcp_helpers.over_http(url, keys[0]) as first,
        mcp_helpers.over_http(url, keys[1]) as second,
        mcp_helpers.over_http(url, keys[2], mode="legacy") as third,
    ):
        owner, reader, stranger = map(mcp_helpers.ToolCaller, (first, second, third))
        id = (await owner("create_sandbox", name="kept", persistent=True))[0].split()[1].strip("():")
        info = ok(api.get(f"/v1/sandboxes/{id}"))
        assert (info["owner"]["principal"], info["tier"]) == ("mcp-one", "persistent")
        assert "delete one" in await owner.fails("create_sandbox", persistent=True)
        assert id in (await reader("list_sandboxes"))[0]
        assert "exec:sandbox" in await reader.fails("run_command", sandbox=id, command="true")
        assert await stranger("list_sandboxes") == ["[none]"]
        for other in id, box.id:
            assert "list_sandboxes" in await stranger.fails("delete_sandbox", sandbox=other)


def test_a_session_belongs_to_one_tenant_and_ends_with_the_key(url, api):
    made = ok(api.post("/v1/keys", json={"principal": "mcp-two"}))
    session = post(url, made["key"]).headers["mcp-session-id"]

    def ping(key):
        return post(url, key, "ping", {}, Mcp_Session_Id=session).status_code

    assert [ping(made["key"]), ping(api.new_key("mcp-two", org="other")), ping(None)] == [200, 404, 401]
    ok(api.delete(f"/v1/keys/{made['id']}"))
    assert ping(made["key"]) == 401


async def test_a_shutdown_kills_foreground_commands(mcp_helpers, env, box):
    with mcp_helpers.listening(env) as (url, process):
        async with mcp_helpers.over_http(url, ADMIN_KEY) as client:
            model = mcp_helpers.ToolCaller(client, sandbox=box.id)
            call = asyncio.create_task(model.fails("run_command", command=TREE, wait_seconds=900))
            await has_sleepers(box, 2)
            process.terminate()
            assert "shutting down" in await call
        process.wait()
    assert sleepers(box) == 0


@pytest.mark.parametrize(
    ("arguments", "said"),
    [
        (["--allow-host", "a"], "Add --listen"),
        (["--listen", "7071"], "Write HOST:PORT"),
        (["--listen", "127.0.0.1:0", "--allow-host", "https://a"], "a bare name"),
    ],
)
def test_bad_options_get_one_line(mcp_helpers, server, arguments, said):
    command = [*mcp_helpers.COMMAND, *arguments]
    done = subprocess.run(command, env=environment(url=server.url), capture_output=True, text=True, input="")
    assert (done.returncode, done.stdout, done.stderr.count("\n")) == (1, "", 1) and said in done.stderr
