"""REPLs and idle limits through the native API."""

import asyncio

import pytest

from sandlot.model.guest import CommandRequest
from sandlot.model.programs import Program
from tests.support.client import expect_error, ok
from tests.support.core import ROOT, open_core
from tests.support.waiting import until


class Repl:
    def __init__(self, box, **body):
        self.box, self.made = box, box.do("repls", **body)
        self.path = f"/repls/{self.made['repl_id']}"

    def eval(self, code, **body):
        return ok(self.box.post(f"{self.path}/eval", json={"code": code, **body}))

    def __call__(self, code):
        return self.eval(code)["output"]

    def signal(self, name):
        ok(self.box.post(f"/commands/{self.made['command']['command_id']}/signal", json={"signal": name}))


def test_repl_gives_only_the_output(box):
    python = Repl(box, env={"A": "b"}, cwd="/tmp", user="root")
    assert python("import os\nfor n in 1, 2:\n\n    print(n)\nos.environ['A'], os.getcwd(), os.getuid()") == (
        "1\n2\n('b', '/tmp', 0)\n"
    )
    assert python("print('x' * 1_000_000, end='')") == "x" * 1_000_000
    assert [each["language"] for each in ok(box.get("/repls"))] == ["python"]
    assert python.eval("exit(4)")["exit_code"] == 4
    expect_error(box.post(f"{python.path}/eval", json={"code": "1"}), 409, "command_ended")
    assert ok(box.post(f"{python.path}/restart"))["command"]["phase"] == "running"
    assert "NameError" in python("os")
    ok(box.delete(python.path))
    expect_error(box.get(python.path), 404)


def test_code_that_runs_on_can_be_answered_or_interrupted(box):
    python = Repl(box)
    assert python.eval("name = input()", timeout_seconds=0.3)["timed_out"]
    assert python("Ada") == ""
    assert python.eval("open('began', 'w'); import time; time.sleep(600)", timeout_seconds=0.3)["timed_out"]
    until(lambda: box.exec("test -e began")["exit_code"] == 0)
    python.signal("INT")
    until(
        lambda: (
            "KeyboardInterrupt"
            in ok(box.get(f"/commands/{python.made['command']['command_id']}/logs"))["bytes"]
        )
    )
    assert python("name") == "'Ada'\n"


@pytest.mark.slow
def test_repl_is_not_idle_while_code_is_waited_for(box):
    python = Repl(box, idle_timeout_seconds=1)
    assert python("import time; time.sleep(1.6); 1") == "1\n"
    until(lambda: ok(box.get(python.path))["command"]["phase"] == "killed")


def test_prompt_is_found_among_other_output(box):
    bash = Repl(box, language="bash")
    bash("while :; do echo tick; sleep 0.001; done &")
    assert "42\n" in bash("echo $((6 * 7))")


def test_own_interpreter_and_mistakes(box):
    shell = Repl(box, argv=["sh", "-i"], env={"PS1": "one> ", "PS2": "two> "}, prompts=["one> ", "two> "])
    assert shell("if true; then\necho yes\nfi") == "yes\n"
    for body in {"language": "cobol"}, {"prompts": ["> "]}, {"argv": []}, {"idle_timeout_seconds": 0.1}:
        expect_error(box.post("/repls", json=body), 400)


def test_idle_limit_kills_a_silent_command(box):
    doomed, spared = box.spawn(["sleep", "600"]), box.spawn(["sleep", "600"])
    for command, seconds in (spared, 2), (spared, 0), (doomed, 0.5):
        ok(box.put(f"{command}/idle-limit", json={"idle_timeout_seconds": seconds}))
    until(lambda: ok(box.get(doomed))["phase"] == "killed")
    assert ok(box.get(spared))["phase"] == "running"
    assert len(box.client.events(sandbox=box.id, type="command.idle-kill")) == 1
    expect_error(box.put(f"{doomed}/idle-limit", json={"idle_timeout_seconds": 1}), 409, "command_ended")


@pytest.mark.slow
async def test_records_go_with_their_commands_and_their_sandbox():
    async with open_core() as world:
        programs, id = world.core.repls.programs, await world.create()
        saved = world.core._context.store.collection("programs", Program)
        for _ in range(110):
            await programs.start(ROOT, id, CommandRequest(["true"]))
        await world.out(id, "while pgrep -x true; do :; done")
        await programs.sweep()
        assert len(await saved.all()) == len(await programs.all(ROOT, id)) == 100

        quiet = await programs.start(ROOT, id, CommandRequest(["sleep", "600"]), idle_seconds=2)
        await world.core.sandboxes.pause(ROOT, id)
        await asyncio.sleep(3)
        await world.core.sandboxes.start(ROOT, id)
        assert (await programs.get(ROOT, id, quiet.program.id)).running

        await world.core.sandboxes.delete(ROOT, id)
        await programs.sweep()
        assert await saved.all() == {}
