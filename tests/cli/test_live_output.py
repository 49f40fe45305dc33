"""`top`, `logs -f` and progress bars."""

import os
import re
import signal
import termios
from pathlib import Path

import pytest

from tests.cli.terminal import SANDLOT, terminal
from tests.support.packages import ensure_installed
from tests.support.registry import OciImage, busybox, running_registry

HIDE_CURSOR, SHOW_CURSOR = b"\x1b[?25l", b"\x1b[?25h"


def test_top_with_no_terminal_is_one_table(cli, api):
    small, large, stopped = (api.create(name=name, labels={"top": "1"}) for name in ("small", "large", "off"))
    large.spawn(["python3", "-c", "import time; x = b'x' * (30 << 20); open('held', 'w'); time.sleep(600)"])
    large.out("until [ -e held ]; do sleep 0.05; done")
    small.do("pause")
    stopped.do("stop")
    rows = cli.json("top", "--sort", "memory", "--label", "top=1")
    assert [(row["name"], row["state"]) for row in rows] == [("large", "running"), ("small", "paused")]
    assert rows[0]["memory_bytes"] > 30 << 20
    assert re.match(r"NAME +STATE +CPU.*\nlarge +running +\S+/2 .*MiB/2.0 GiB", cli.ok("top", "-l", "top=1"))
    assert "--interval" in cli.fails(2, "top", "--interval", "1s")


@pytest.mark.slow
@pytest.mark.parametrize(("key", "code"), [("q", 0), ("\x03", 130)])
def test_top_follows_changes_and_restores_the_terminal(cli, api, key, code):
    with terminal(*SANDLOT, "top", "--interval", "0.1s", "--label", "top=1") as screen:
        screen.expect("sandboxes: 0")
        api.create(name="newcomer", labels={"top": "1"})
        screen.expect("newcomer +running")
        screen.type(key)
        assert screen.end() == code
        assert termios.tcgetattr(screen.master)[3] & termios.ECHO
    assert b"\x1b[?1049l" in screen.raw and "Traceback" not in screen.text


@pytest.mark.slow
def test_logs_follow_until_a_stop_a_closed_pipe_or_ctrl_c(spawn, box):
    box.spawn("echo first; until test -e go; do sleep 0.05; done; echo second; sleep 600")
    whole, cut, interrupted = followers = [spawn("logs", "-f", box.id) for _ in range(3)]
    assert [each.stdout.readline() for each in followers] == [b"first\n"] * 3
    cut.stdout.close()
    interrupted.send_signal(signal.SIGINT)
    box.write("go", "")
    assert whole.stdout.readline() == b"second\n"
    assert cut.wait() == 141
    box.do("stop")
    assert [(each.wait(), each.stderr.read()) for each in followers] == [(0, b""), (141, b""), (130, b"")]


def with_bar(*arguments):
    with terminal(*SANDLOT, *arguments) as screen:
        assert screen.end() == 0, screen.text
    assert screen.raw.rindex(SHOW_CURSOR) > screen.raw.rindex(HIDE_CURSOR)
    return screen.text


@pytest.mark.slow
def test_a_build_has_a_bar_only_on_a_terminal(cli):
    recipe = (
        "templates",
        "build",
        "barred",
        "--template",
        "base",
        "--run",
        "echo '[9/9] [red]x'",
        "--run",
        "true",
    )
    shown = with_bar(*recipe)
    assert re.search("building barred .* step 2 of 2", shown) and "of 9" not in shown
    assert "[9/9] [red]x\r\n" in shown
    code, _, err = cli(*recipe)
    assert code == 0 and "[2/2]" in err and "\x1b" not in err and "step 2 of" not in err
    cli.ok("templates", "rm", "barred")


@pytest.mark.slow
def test_a_pull_has_a_bar(cli, start_server, monkeypatch):
    ensure_installed(busybox="busybox-static")
    with running_registry() as registry:
        monkeypatch.setenv("SANDLOT_URL", start_server(registries_insecure=registry.address).url)
        shown = with_bar("images", "pull", registry.push("small:1", OciImage(busybox())))
    assert re.search(r"(downloading|unpacking) the image .* [\d.]+ \w*B", shown)


@pytest.mark.slow
def test_a_copy_has_a_bar_only_on_a_terminal(cli, box):
    Path("tree").mkdir()
    Path("tree/data").write_bytes(data := os.urandom(3 << 20))
    assert "3.0 MiB of 3.0 MiB" in with_bar("cp", "tree/data", f"{box.id}:")
    assert "3.0 MiB of 3.0 MiB" in with_bar("cp", f"{box.id}:data", "back")
    assert re.search("copying .* 3.0 MiB", with_bar("cp", "tree", f"{box.id}:"))
    assert re.search("copying .* 3.0 MiB", with_bar("cp", f"{box.id}:tree", "again"))
    assert Path("back").read_bytes() == Path("again/data").read_bytes() == data
    assert cli.ok("cp", "tree", f"{box.id}:") == ""
