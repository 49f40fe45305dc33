"""Ordinary work with E2B's Python SDK. It runs with only that installed, and prints "done"."""

import asyncio
import io
import urllib.request
from importlib.metadata import version

import e2b
from e2b import AsyncSandbox, PtySize, Sandbox, SandboxQuery

NEW = version("e2b") >= "2.63"
ODD = '数 "🙂" 100%+#.txt'


def error_of(call):
    try:
        call()
    except Exception as error:
        return error
    raise AssertionError("it did not fail")


def commands(sandbox):
    result = sandbox.commands.run("echo $A $B $E2B_SANDBOX_ID; pwd; printf é >&2", envs={"B": "2"})
    assert (result.stdout, result.stderr) == (f"1 2 {sandbox.sandbox_id}\n/home/user\n", "é")
    assert sandbox.commands.run("pwd", user="root").stdout == "/root\n"
    assert error_of(lambda: sandbox.commands.run("exit 7")).exit_code == 7
    assert isinstance(error_of(lambda: sandbox.commands.run("sleep 60", timeout=0.3)), e2b.TimeoutException)
    unknown = error_of(lambda: sandbox.commands.run("true", user="nobody-here"))
    assert isinstance(unknown, e2b.AuthenticationException)

    head = sandbox.commands.run("head -n1", background=True, stdin=True)
    assert [it.args[-1] for it in sandbox.commands.list() if it.pid == head.pid] == ["head -n1"]
    sandbox.commands.send_stdin(head.pid, "typed\n")
    assert head.wait().stdout == "typed\n"
    sleeper = sandbox.commands.run("sleep 60", background=True)
    assert (sleeper.kill(), sleeper.kill()) == (True, False)

    terminal, shown = sandbox.pty.create(PtySize(rows=24, cols=80)), []
    sandbox.pty.resize(terminal.pid, PtySize(rows=31, cols=101))
    sandbox.pty.send_stdin(terminal.pid, b"stty size; exit\n")
    terminal.wait(on_pty=shown.append)
    assert b"31 101" in b"".join(shown)


def files(sandbox):
    files = sandbox.files
    assert (files.make_dir("d"), files.make_dir("d")) == (True, False)
    watcher = files.watch_dir("d")
    assert files.write(f"d/{ODD}", "one").path == f"/home/user/d/{ODD}"
    assert [(it.type.value, it.name) for it in watcher.get_new_events()][::2] == [
        ("create", ODD),
        ("write", ODD),
    ]
    watcher.stop()
    files.write_files([{"path": f"d/e/{ODD}", "data": b"\0\xff"}, {"path": "d/empty", "data": ""}])
    assert [it.name for it in files.list("d", depth=2)] == ["e", ODD, "empty", ODD]
    assert (files.read(f"d/e/{ODD}", format="bytes"), files.read("d/empty")) == (b"\0\xff", "")
    files.write("big", io.BytesIO(b"x" * 3_000_000), gzip=True, metadata={"k": "v"})
    moved = files.rename("big", "moved")
    assert (moved.size, moved.metadata, files.exists("big")) == (3_000_000, {"k": "v"}, False)
    with urllib.request.urlopen(sandbox.download_url(f"d/{ODD}", use_signature_expiration=600)) as answer:
        assert answer.read() == b"one"
    files.remove("d")
    assert isinstance(error_of(lambda: files.read(f"d/{ODD}")), e2b.NotFoundException)


def lifetime(sandbox):
    [listed] = Sandbox.list(SandboxQuery(metadata={"a b": "c&d=%20"})).next_items()
    assert listed.sandbox_id == sandbox.sandbox_id
    assert sandbox.get_metrics()[0].mem_total == sandbox.get_info().memory_mb << 20
    sandbox.pause()
    assert not sandbox.is_running()
    assert sandbox.connect().files.exists("moved")
    snapshot = sandbox.create_snapshot()
    for copy in [Sandbox.create(snapshot.snapshot_id), *(sandbox.fork() if NEW else [])]:
        assert copy.files.exists("moved")
        copy.kill()
    assert Sandbox.delete_snapshot(snapshot.snapshot_id)
    waiting = sandbox.commands.run("sleep 60", background=True)
    assert (sandbox.kill(), sandbox.kill(), sandbox.is_running()) == (True, False, False)
    assert isinstance(error_of(waiting.wait), e2b.TimeoutException)


async def streams(id):
    sandbox, events = await AsyncSandbox.connect(id), asyncio.Queue()
    watcher = await sandbox.files.watch_dir("/tmp", events.put_nowait)
    results = await asyncio.gather(*(sandbox.commands.run(f"touch /tmp/t; echo {n}") for n in range(5)))
    assert [int(result.stdout) for result in results] == [*range(5)]
    assert (await events.get()).name == "t"
    await watcher.stop()


made = Sandbox.create(envs={"A": "1"}, metadata={"a b": "c&d=%20"})
commands(made)
files(made)
asyncio.run(streams(made.sandbox_id))
lifetime(made)
print("done")
