import re
import subprocess
import sys
from pathlib import Path

import pytest

from tests.support.server import ADMIN_KEY, environment

ROOT = Path(__file__).parents[2]
EXAMPLES = "\n".join(re.findall("```python\n(.*?)```", (ROOT / "docs/guides/sdk.md").read_text(), re.DOTALL))

TYPES = """
from typing import assert_type
from sandlot import Async, AsyncClient, AsyncSandbox, Chunk, Command, Result, Sandbox, SandboxInfo, Sync

def blocking() -> None:
    with Sandbox.create(name="a") as box:
        assert_type(box.run("ls", cwd="/"), Result)
        assert_type(box.commands.start("ls"), Command[Sync])
        assert_type(box.commands.start("ls").wait(), Result)
        assert_type(list(box.stream("ls")), list[Chunk])
        box.run("ls", cdw="/")  # type: ignore[call-arg]
        box.files.read(1)  # type: ignore[arg-type]

async def awaiting(client: AsyncClient) -> None:
    assert_type(await AsyncSandbox.connect("a"), AsyncSandbox)
    assert_type(await client.sandboxes.list(), list[SandboxInfo])
    async with AsyncSandbox.create(client=client) as box:
        assert_type(await box.commands.start("ls"), Command[Async])
        assert_type([data async for data in box.files.stream("a")], list[bytes])
        box.pause()  # type: ignore[unused-coroutine]
    Sandbox.create(client=client)  # type: ignore[arg-type]
"""


@pytest.mark.slow
def test_the_examples_run(server, api, tmp_path):
    before = api.ids()
    env = environment(url=server.url, api_key=ADMIN_KEY)
    done = subprocess.run(
        [sys.executable, "-Werror", "-c", EXAMPLES], env=env, cwd=tmp_path, capture_output=True
    )
    assert (done.returncode, done.stderr.decode()) == (0, "")
    assert (tmp_path / "copy/main.py").exists()
    assert api.ids() == before


@pytest.mark.slow
def test_a_type_checker_tells_the_two_modes_apart():
    done = subprocess.run(
        [sys.executable, "-m", "mypy", "-c", TYPES, "--strict", "--config-file="],
        cwd=ROOT,
        capture_output=True,
    )
    assert done.returncode == 0, done.stdout.decode() + done.stderr.decode()
