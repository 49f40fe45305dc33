import asyncio
import base64
import re

import pytest

from tests.support.client import ok
from tests.support.waiting import eventually

pytestmark = pytest.mark.slow

PAGE = 24_000
# Characters of one to four bytes, so that cuts fall inside them.
LONG = "".join(f"{n}é€😀😀😀\n" for n in range(4000))
PRINT_LONG = 'for n in range(4000): print(f"{n}é€😀😀😀")'


async def test_the_note_on_long_output_leads_to_the_rest(model):
    head, gap, tail, ending = await model("run_command", command="python3 -", stdin=PRINT_LONG)
    assert LONG.startswith(head) and LONG.endswith(tail) and ending == "[exit code 0]"
    assert len((head + tail).encode()) <= PAGE
    assert gap.startswith(f"[{len(LONG.encode()) - len((head + tail).encode())} bytes")
    assert head + "".join(await model.pages(await model.follow_note(gap))) == LONG


async def test_dropped_output_is_reported(model):
    shown = await model("run_command", command="head -c 20000000 /dev/zero | tr '\\0' x; echo end")
    assert "no longer kept" in shown[0] and shown[-2].endswith("xend\n")
    assert (await model.follow_note(shown[2]))[0] == "x" * PAGE


async def test_a_command_that_outlasts_the_wait_can_be_followed_and_stopped(mcp_helpers, model, box):
    line = "echo one; until [ -e go ]; do sleep 0.1; done; echo two"
    *first, running = await model("run_command", command=line, wait_seconds=0.5)
    box.write("go", b"")
    *second, ending = await model.follow_note(running)
    assert ("".join(first + second), ending) == ("one\ntwo\n", "[exit code 0]")

    box.do("stop")  # the output is on its disk, and reading that starts nothing
    id = mcp_helpers.parse_suggested_call(running)[1]["command_id"]
    assert await model("read_output", command_id=id, offset=4) == ["two\n", "[exit code 0]"]
    assert "only 8 bytes" in (await model("read_output", command_id=id, offset=9))[0]
    assert box.info()["state"] == "stopped"

    (running,) = await model("run_command", command="sleep 1000 | cat", wait_seconds=0)
    await model("run_command", command=re.search(r"run: (.*)\]", running)[1])
    assert await model.follow_note(running) == ["[exit code 143, killed by signal 15]"]


async def test_running_out_of_memory_is_named(mcp_helpers, one_client, api):
    model = mcp_helpers.ToolCaller(one_client)
    await model("create_sandbox", name="small", memory_mb=64)
    hog = "import time; held = b'x' * (1 << 28); time.sleep(60)"  # a watcher may be what kills it
    shown = await model("run_command", sandbox="small", command="python3 -", stdin=hog)
    assert "ran out of memory" in shown[-1]


async def test_paging_returns_the_whole_file(model, box):
    await model("write_file", path="long 'é'.txt", content=LONG)
    assert "".join(await model.pages(await model("read_file", path="long 'é'.txt"))) == LONG
    assert await model("read_file", path="long 'é'.txt", offset=1 << 30) == [
        "[the file ends before this offset]"
    ]

    data = bytes(range(256)) * 200
    await model("write_file", path="bytes", content=base64.encodebytes(data).decode(), encoding="base64")
    assert "Nothing was written" in await model.fails(
        "write_file", path="bytes", content="é!", encoding="base64"
    )
    assert box.read("bytes") == data
    (binary,) = await model("read_file", path="bytes")
    assert base64.b64decode("".join(await model.pages(await model.follow_note(binary)))) == data

    box.write("large.gif", b"GIF89a" + bytes(1 << 20))
    assert "smaller copy" in (await model("read_file", path="large.gif"))[0]


async def test_a_long_listing_is_paged_with_one_name_per_line(model, box):
    box.out("mkdir many; cd many; seq -f %060g 1000 | xargs touch; ln -s 'a b' link; touch $'x\\ny'")
    pages = await model.pages(await model("list_files", path="many"))
    expected = [*(f"{n:060} 0" for n in range(1, 1001)), 'link -> "a b"', '"x\\ny" 0']
    assert len(pages) == 3 and "\n".join(pages).split("\n") == expected


async def test_errors_say_what_to_do_next(model, box):
    assert "Did you mean 'command'" in await model.fails("run_command", comand="ls")
    assert "Did you mean 'command'" in await model.fails("run_command", cmd="ls")
    assert "Did you mean 'wait_seconds'" in await model.fails("run_command", timeout=5)
    assert "port: Input should be less" in await model.fails("preview_port", port=70000)
    assert "list_files" in await model.fails("read_file", path="missing")
    assert "list_files" in await model.fails("read_file", path="/tmp")
    assert "sudo" in await model.fails("write_file", path="/etc/x", content="")
    assert "create_sandbox" in await model.fails("run_code", code="1")
    assert len(await model.fails("read_file", path="x" * 50_000)) < 5000
    box.do("pause")
    assert "run_command" in await model.fails("list_files")
    assert await model("run_command", command="true") == ["[exit code 0]"]


@pytest.mark.parametrize("tool", ["create_sandbox", "fork_sandbox"])
async def test_a_cancel_leaves_no_sandbox(api, box, server, tool):
    """Runs in this process, so that the cancel arrives exactly while the response is in flight."""
    from sandlot import AsyncClient
    from sandlot.mcp.server import TOOLS
    from sandlot.mcp.tools import CallContext

    before, arguments = api.ids(), {"sandbox": box.id} if tool == "fork_sandbox" else {}
    async with AsyncClient(server.url, api.key) as client:
        send, made = client._http._send, []

        async def send_and_cancel(request):
            response = await send(request)
            if request.method == "POST" and not made:
                made.extend(set(api.ids()) - set(before))
                call.cancel()
                await asyncio.sleep(0)  # the cancellation is delivered here
            return response

        client._http._send = send_and_cancel
        call = asyncio.create_task(TOOLS[tool](**arguments).run(CallContext(client)))
        with pytest.raises(asyncio.CancelledError):
            await call
    assert len(made) == 1 and api.ids() == before


@pytest.mark.timeout(900)  # it builds the template
async def test_code(mcp_helpers, one_client, api):
    await mcp_helpers.ToolCaller(one_client)("create_sandbox", name="lab", template="code-interpreter")
    model = mcp_helpers.ToolCaller(one_client, sandbox="lab")
    assert await model("run_code", code="x = 6") == ["[it ran, and showed nothing]"]
    assert await model("run_code", code="print('so', end=''); x * 7") == ["so\n42\n"]
    assert await model("run_code", code="6 * 7", language="javascript") == ["42\n"]
    (failed,) = await model("run_code", code="1 / 0")
    assert "ZeroDivisionError" in failed and "\x1b" not in failed

    plot = "import matplotlib.pyplot as plt; plt.plot([1, 4, 9]); plt.show()"
    (picture,) = await model.blocks("run_code", code=plot, timeout_seconds=300)
    assert picture.mime_type == "image/png" and base64.b64decode(picture.data).endswith(b"IEND\xaeB`\x82")

    png = r"b'\x89PNG\r\n\x1a\n' + bytes(size * 10**5)"
    three = f"for size in 4, 4, 7: display({{'image/png': {png}}}, raw=True)"
    first, second, third = await model.blocks("run_code", code=three)
    tool, arguments = mcp_helpers.parse_suggested_call(second.text)
    assert (await model.blocks(tool, **arguments))[0].data == first.data and "lower dpi" in third.text
    false = "display({'image/png': 'bm8=', 'text/plain': 'no image'}, raw=True)"
    assert await model("run_code", code=false) == ["no image\n"]

    head, gap, tail = await model("run_code", code=PRINT_LONG)
    assert LONG.endswith(tail) and head + "".join(await model.pages(await model.follow_note(gap))) == LONG

    forever = "import time; open('began', 'w').close(); time.sleep(1000)"
    call = asyncio.create_task(model("run_code", code=forever, timeout_seconds=900))

    async def began():
        return "began" in [each["name"] for each in ok(api.get("/v1/sandboxes/lab/files"))]

    await eventually(began)
    call.cancel()
    assert await model("run_code", code="x") == ["6\n"]
    assert "interrupted after 0.5 s" in (await model("run_code", code=forever, timeout_seconds=0.5))[-1]
