import fcntl
import os
import random
import signal
import socket
import struct
import termios
import time
from concurrent.futures import ThreadPoolExecutor

import pytest

from tests.support.client import ok
from tests.support.waiting import until


def test_all_three_streams_are_exact(spawn, api):
    before, data = api.ids(), random.Random(1).randbytes(5 << 20)
    process = spawn("run", "-c", r"cat; printf '\xff\r\n' >&2; exit 7")
    out, err = process.communicate(data)
    assert (out == data, err, process.returncode) == (True, b"\xff\r\n", 7)
    assert api.ids() == before


@pytest.mark.slow
def test_input_and_output_stream_and_open_stdin_does_not_block_exit(spawn, idle_box):
    process = spawn("exec", idle_box.id, "-c", "read a; echo $a; read b", bufsize=0)
    process.stdin.write(b"first\n")
    assert process.stdout.readline() == b"first\n"
    process.stdin.write(b"second\n")
    assert (process.wait(), process.stderr.read()) == (0, b"")


@pytest.mark.slow
def test_input_waits_for_a_paused_sandbox(spawn, box):
    process = spawn("exec", box.id, "cat", bufsize=0)
    until(lambda: ok(box.get("/commands")))
    box.do("pause")
    process.stdin.write(b"late")
    process.stdin.close()
    time.sleep(0.1)  # for it to be refused once; the outcome is the same if it is not
    box.do("resume")
    assert (process.stdout.read(), process.wait()) == (b"late", 0)


@pytest.mark.slow
def test_ctrl_c_ends_a_run_whose_output_is_stuck(spawn, api):
    before = api.ids()
    process = spawn("run", "yes")
    process.stdout.read(1)
    process.send_signal(signal.SIGINT)
    assert (process.wait(), api.ids()) == (130, before)


@pytest.mark.slow
def test_a_closed_pipe_ends_it_quietly(spawn, api):
    before = api.ids()
    process = spawn("run", "yes")
    assert process.stdout.read(2) == b"y\n"
    process.stdout.close()
    assert (process.wait(), process.stderr.read(), api.ids()) == (141, b"", before)


@pytest.mark.slow
def test_ctrl_c_reaches_the_command(spawn, api):
    before = api.ids()
    process = spawn("run", "-c", "trap 'echo bye; exit 9' INT; echo up; while :; do sleep 0.05; done")
    assert process.stdout.readline() == b"up\n"
    process.send_signal(signal.SIGINT)
    assert (process.wait(), process.stdout.read(), api.ids()) == (9, b"bye\n", before)


@pytest.mark.slow
def test_a_command_that_ignores_a_signal_is_killed(spawn, box):
    process = spawn("exec", box.id, "-c", "trap '' TERM; echo up; sleep 600")
    assert process.stdout.readline() == b"up\n"
    process.terminate()
    assert (process.wait(), process.stderr.read()) == (143, b"")
    until(lambda: ok(box.get("/commands")) == [])


def test_ctrl_c_during_the_create_leaves_no_sandbox(cli, api, monkeypatch):
    from sandlot import Sandbox

    def interrupted(**options):
        box = create(**options)
        signal.raise_signal(signal.SIGTERM)
        return box

    before, create = api.ids(), Sandbox.create
    monkeypatch.setattr(Sandbox, "create", interrupted)
    assert (cli("run", "echo", "never"), api.ids()) == ((143, "", ""), before)


@pytest.mark.parametrize(
    ("arguments", "code", "said"),
    [
        (["no-such-program"], 127, "no-such-program"),
        (["ls -l"], 127, "use -c"),
        (["/etc/passwd"], 126, "cannot run"),
        (["--timeout", "50ms", "sleep", "60"], 124, "timed out"),
        (["--cwd", "/missing", "true"], 125, "/missing"),
        (["--timeout", "soon", "true"], 125, "90m"),
        (["--bogus", "true"], 125, "sandlot exec --help"),
        (["-c", "true", "true"], 125, "either"),
        ([], 125, "either"),
    ],
)
def test_exit_codes(cli, idle_box, arguments, code, said):
    assert said in cli.fails(code, "exec", idle_box.id, *arguments)


@pytest.mark.parametrize(
    "line",
    [
        "-w /tmp BOX",
        "-w /tmp BOX --",
        "BOX -w /tmp",
        "BOX --cwd=/tmp --",
        "-w /tmp -- BOX",
        "-n BOX -w /tmp --",
    ],
)
def test_arguments_after_the_program_go_to_the_program(cli, idle_box, line):
    program = ["sh", "-c", 'echo "$PWD" "$@"', "sh", "-u", "--", "--help"]
    assert cli.ok("exec", *line.replace("BOX", idle_box.id).split(), *program) == "/tmp -u -- --help\n"


def test_a_run_that_cannot_start_leaves_nothing_and_keep_keeps(cli, api):
    before = api.ids()
    cli.fails(127, "run", "no-such-program")
    assert api.ids() == before
    assert cli("run", "--keep", "--name", "kept", "touch", "file") == (
        0,
        "",
        "sandlot: the sandbox is kept\n",
    )
    assert cli.ok("exec", "kept", "ls") == "file\n"


@pytest.mark.slow
def test_detached_commands(cli, box):
    id = cli.ok("exec", box.id, "-d", "-c", r"printf 'a\tb\033[2J\n'; exec sleep 600").strip()
    assert until(lambda: cli.ok("logs", box.id)) == "a       b\\x1b[2J\n"
    assert [each["phase"] for each in cli.json("commands", "ls", box.id)] == ["running"]
    cli.ok("commands", "kill", box.id, id, "--signal", "TERM")
    assert cli("commands", "attach", box.id, id) == (143, "a\tb\x1b[2J\n", "")
    assert "143" in cli.ok("commands", "ls", box.id)


@pytest.mark.slow
def test_a_shell_follows_the_terminal_and_restores_it(spawn, idle_box):
    master, slave = os.openpty()
    with open(master, "r+b", 0) as terminal, open(slave, "rb") as own:

        def resize(rows, cols):
            fcntl.ioctl(terminal, termios.TIOCSWINSZ, struct.pack("4H", rows, cols, 0, 0))

        def expect(text):
            screen = b""
            while text not in screen:
                screen += terminal.read(4096)

        resize(20, 90)
        modes = termios.tcgetattr(own)
        script = "trap 'stty size' WINCH; trap 'exit 5' INT; stty size; while :; do sleep 0.05; done"
        process = spawn("shell", idle_box.id, "--", "bash", "-c", script, stdin=own, stdout=own)
        expect(b"20 90")
        resize(33, 101)
        expect(b"33 101")
        terminal.write(b"\x03")
        assert (process.wait(), termios.tcgetattr(own)) == (5, modes)


@pytest.mark.slow
def test_a_shell_ends_with_its_input(spawn, idle_box):
    process = spawn("shell", idle_box.id)
    assert b"42" in process.communicate(b"echo $((6 * 7))\n")[0]
    assert process.returncode == 0


ECHO = """
import socketserver
class Echo(socketserver.StreamRequestHandler):
    def handle(self):
        self.wfile.write(self.rfile.read()[::-1])
with socketserver.ThreadingTCPServer(("127.0.0.1", 7000), Echo) as server:
    print("up", flush=True)
    server.serve_forever()
"""


@pytest.mark.slow
def test_forward(spawn, box):
    logs = box.spawn(["python3", "-c", ECHO]) + "/logs"
    process = spawn("forward", box.id, "0:7000", "0:7001")
    live, dead = (int(process.stdout.readline().split()[0].partition(b":")[2]) for _ in range(2))
    until(lambda: ok(box.get(logs))["bytes"])

    def exchange(port, data):
        with socket.create_connection(("127.0.0.1", port)) as peer, peer.makefile("rb") as answer:
            if data:
                peer.sendall(data)
                peer.shutdown(socket.SHUT_WR)
            return answer.read()

    with pytest.raises(ConnectionResetError):
        exchange(dead, b"")
    assert process.stderr.readline().startswith(b"sandlot: port 7001: ")
    blobs = [random.Random(seed).randbytes(2 << 20) for seed in range(3)]
    with ThreadPoolExecutor() as pool:
        assert all(pool.map(lambda data: exchange(live, data) == data[::-1], blobs))
    with socket.create_connection(("127.0.0.1", live)):
        process.send_signal(signal.SIGINT)
        assert (process.wait(), process.stderr.read()) == (130, b"")
