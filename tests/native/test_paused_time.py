"""Time spent paused does not count toward any timeout in the sandbox."""

import time
from concurrent.futures import ThreadPoolExecutor

import pytest

from tests.support.client import ok
from tests.support.waiting import until

TIMEOUT = 3


def job(name):
    return f"touch {name}; until test -e go; do sleep 0.02; done; echo done"


@pytest.mark.slow
def test_work_survives_a_pause_that_is_longer_than_its_timeout(box):
    repl = box.do("repls", language="bash")["repl_id"]
    box.do("run-code", language="bash", code="true")
    with ThreadPoolExecutor() as pool:
        limit = {"timeout_seconds": TIMEOUT}
        command = pool.submit(box.do, "exec", command=job("command"), **limit)
        cell = pool.submit(box.do, "run-code", language="bash", code=job("cell"), **limit)
        line = pool.submit(box.do, f"repls/{repl}/eval", code=job("line"), **limit)
        endless = box.do("commands", command="sleep 600", **limit)["command_id"]
        box.out("until test -e command -a -e cell -a -e line; do sleep 0.02; done")
        box.do("pause")
        time.sleep(TIMEOUT + 0.5)
        box.do("resume")
        box.out("touch go")
    assert (command.result()["exit_code"], command.result()["timed_out"]) == (0, False)
    assert (cell.result()["stdout"], cell.result()["timed_out"]) == ("done\n", False)
    assert (line.result()["output"], line.result()["timed_out"]) == ("done\n", False)
    until(lambda: ok(box.get(f"/commands/{endless}"))["timed_out"])


@pytest.mark.slow
def test_pause_across_a_restart_of_the_server_is_not_counted(start_server):
    server = start_server()
    box = server.client().create()
    path = f"/commands/{box.do('commands', command=job('began'), timeout_seconds=TIMEOUT)['command_id']}"
    box.do("pause")
    time.sleep(TIMEOUT)
    server.restart()
    box.do("resume")
    box.out("touch go")
    until(lambda: ok(box.get(path))["phase"] != "running")
    assert ok(box.get(path))["exit_code"] == 0
