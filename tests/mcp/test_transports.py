"""What must hold on each transport and protocol version."""

import asyncio
import base64
import json
import re
import signal
import subprocess
from pathlib import Path

import pytest

from sandlot.settings.data_dir import DataDir
from tests.previews.preview_requests import preview_client
from tests.support import host
from tests.support.client import ok
from tests.support.server import ADMIN_KEY, environment
from tests.support.waiting import eventually, until

pytestmark = pytest.mark.slow

PAGE = (Path(__file__).parents[2] / "docs/guides/mcp.md").read_text()
TREE = "setsid sleep 1001 & sleep 1002"


def sleepers(box):
    return int(box.exec("pgrep -cx sleep")["stdout"])


async def has_sleepers(box, count):
    async def so():
        return sleepers(box) == count

    await eventually(so)


async def test_a_whole_task(mcp_helpers, client, api):
    anywhere = mcp_helpers.ToolCaller(client)
    (made,) = await anywhere("create_sandbox", env={"WHO": "wörld"}, template=None)
    name = made.split()[0]
    info = ok(api.get(f"/v1/sandboxes/{name}"))
    assert info["tier"] == "ephemeral" and info["deadline"] and info["id"] in made
    model = mcp_helpers.ToolCaller(client, sandbox=name)

    await model(
        "write_file", path="site/make.sh", content='cat; echo "$WHO" >index.html; echo no >&2; exit 3'
    )
    ran = await model("run_command", command="sh make.sh", cwd="/workspace/site", stdin="given\n")
    assert sorted(ran[0].split()) == ["given", "no"] and ran[1:] == ["[exit code 3]"]
    assert await model("read_file", path="site/index.html") == ["wörld\n"]
    assert await model("list_files", depth=2) == ["site/\nsite/index.html 7\nsite/make.sh 49"]

    served = await model("run_command", command="python3 -m http.server -d site 8000", wait_seconds=0)
    assert served[-1].startswith("[still running")
    link = (await model("preview_port", port=8000))[0].split()[0]
    with preview_client() as browser:
        assert until(lambda: (page := browser.get(link)).status_code != 502 and page).text == "wörld\n"

    await model("fork_sandbox", name="copy")
    await model("delete_sandbox")
    assert await anywhere("read_file", sandbox="copy", path="site/index.html") == ["wörld\n"]
    (listed,) = await anywhere("list_sandboxes")
    assert listed.startswith("copy (") and name not in listed
    assert "list_sandboxes" in await model.fails("run_command", command="true")


async def test_the_largest_image_arrives(mcp_helpers, client, box):
    from sandlot.mcp.results import MAX_IMAGE_BYTES

    picture = b"\x89PNG\r\n\x1a\n".ljust(MAX_IMAGE_BYTES, b"\xff")
    model = mcp_helpers.ToolCaller(client, sandbox=box.id)
    await model("write_file", path="a", content=base64.b64encode(picture).decode(), encoding="base64")
    (block,) = await model.blocks("read_file", path="a")
    assert (block.mime_type, base64.b64decode(block.data)) == ("image/png", picture)


async def test_a_slow_command_shows_progress_and_a_cancel_kills_its_tree(client, box):
    heard = asyncio.Event()

    async def hear(progress, total, message):
        if message == "step two":
            heard.set()

    arguments = {"sandbox": box.id, "command": f"echo step one; echo step two; {TREE}", "wait_seconds": 900}
    call = asyncio.create_task(client.call_tool("run_command", arguments, progress_callback=hear))
    await asyncio.wait_for(heard.wait(), 60)
    await has_sleepers(box, 2)
    call.cancel()
    await has_sleepers(box, 0)
    assert (await client.list_tools()).tools


async def test_the_docs_and_annotations_match_the_tools(client):
    tools = (await client.list_tools()).tools
    rows = dict(re.findall(r"^\| `(\w+)` \|([^|]*)\|", PAGE, re.MULTILINE))
    assert list(rows) == [tool.name for tool in tools]
    for tool in tools:
        schema, row = tool.input_schema, rows[tool.name]
        assert set(re.findall(r"`(\w+)`", row)) == set(schema["properties"]) - {"sandbox"}
        assert set(re.findall(r"\*`(\w+)`", row)) == set(schema.get("required", ())) - {"sandbox"}
        assert not re.search(r"anyOf|\$ref", json.dumps(schema))  # not every model's API takes them
        assert tool.annotations.read_only_hint == tool.name.startswith(("read", "list"))
        assert tool.annotations.destructive_hint == tool.name.startswith(("run", "write", "delete"))


@pytest.mark.parametrize("ending", ["end of input", "SIGTERM"])
def test_stdout_is_only_protocol_and_exit_kills_foreground_commands(mcp_helpers, env, box, ending):
    hello = {"protocolVersion": "2024-11-05", "capabilities": {}, "clientInfo": {"name": "a", "version": "1"}}
    arguments = {"sandbox": box.id, "command": TREE, "wait_seconds": 900}
    messages = [
        {"id": 1, "method": "initialize", "params": hello},
        {"method": "notifications/initialized"},
        {"id": 2, "method": "tools/call", "params": {"name": "run_command", "arguments": arguments}},
    ]
    with subprocess.Popen(
        mcp_helpers.COMMAND, env=env, stdin=subprocess.PIPE, stdout=subprocess.PIPE
    ) as process:
        process.stdin.write(b"no JSON\n")
        process.stdin.writelines(json.dumps({"jsonrpc": "2.0", **each}).encode() + b"\n" for each in messages)
        process.stdin.flush()
        until(lambda: sleepers(box) == 2)
        process.send_signal(signal.SIGTERM) if ending == "SIGTERM" else process.stdin.close()
        assert process.wait(60) == 0
        assert {json.loads(line)["jsonrpc"] for line in process.stdout} == {"2.0"}
    assert sleepers(box) == 0


async def test_the_first_call_starts_a_local_server_or_says_why_not(mcp_helpers, server):
    with host.scratch_dir() as directory:
        data, config = DataDir(directory / "data"), directory / "config.toml"
        config.write_text(f"listen = ['{server.url.removeprefix('http://')}']")  # taken
        env = environment(data_dir=data.path, config=config, pool_size=0)
        try:
            async with mcp_helpers.over_stdio(env) as client:
                assert (await client.list_tools()).tools and not data.path.exists()
                assert "Address already in use" in await mcp_helpers.ToolCaller(client).fails(
                    "list_sandboxes"
                )
                config.write_text("listen = ['127.0.0.1:0']")
                assert await mcp_helpers.ToolCaller(client)("list_sandboxes") == ["[none]"]
            assert data.server_pid()
        finally:
            subprocess.run([*mcp_helpers.COMMAND[:-1], "shutdown", "--stop-sandboxes"], env=env, check=True)
        until(lambda: host.leaked_resources(data.path) == {})


def test_the_example_runs(mcp_helpers, url, api):
    example = re.search("```python\n(.*?)```", PAGE, re.DOTALL)[1].replace("http://127.0.0.1:7071/mcp", url)
    done = subprocess.run(
        [mcp_helpers.COMMAND[0], "-c", example], env=environment(api_key=ADMIN_KEY), stdout=-1
    )
    assert (done.returncode, done.stdout) == (0, b"42\n\n")
