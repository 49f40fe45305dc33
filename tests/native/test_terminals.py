import struct

import pytest
from websockets.exceptions import ConnectionClosed, InvalidStatus
from websockets.sync.client import connect


def attach(box, session="cli-1", query=""):
    url = f"ws://{box.client.base_url.netloc.decode()}{box.path}/sessions/{session}{query}"
    return connect(url, additional_headers={"Authorization": f"Bearer {box.client.key}"}, proxy=None)


def answer(socket, line, expected):
    """Type a line, and read until `expected` shows. Only output may arrive meanwhile."""
    socket.send(b"\x01" + line.encode() + b"\n")
    seen = b""
    while expected.encode() not in seen:
        message = socket.recv(60)
        assert message[:1] == b"\x02"
        seen += message[1:]


def exit_code(socket):
    return struct.unpack("!i", list(socket)[-1].removeprefix(b"\x04"))[0]


def test_shell_with_size_environment_and_interrupt(api):
    box = api.create(env={"MARK": "日本"})
    with attach(box) as socket:
        socket.send(b"\x03" + struct.pack("!HH", 120, 40))
        socket.send(b"\x05")
        answer(
            socket, "echo $(stty size) $(whoami) $PWD $MARK $(tput colors)", "40 120 user /workspace 日本 256"
        )
        socket.send(b"\x03" + struct.pack("!HH", 90, 30))
        answer(socket, "stty size", "30 90")
        answer(socket, "sh -c 'echo wait$((1+1)); exec sleep 600'", "wait2")
        socket.send(b"\x01\x03")
        answer(socket, "echo code$?", "code130")


def test_exit_is_reported_and_the_session_can_be_made_again(box):
    for code in 5, 0:
        with attach(box) as socket:
            socket.send(f"\x01exit {code}\n".encode())
            assert exit_code(socket) == code
        assert socket.close_code == 1000


def test_same_session_id_attaches_to_the_same_shell(box):
    with attach(box) as socket:
        answer(socket, "kept=42; echo set$kept", "set42")
    with attach(box) as socket:
        answer(socket, "echo still$kept", "still42")
    with attach(box, "other") as socket:
        answer(socket, "echo new${kept:-shell}", "newshell")


def test_own_program_and_user(box):
    with attach(box, query="?user=root&argv=sh&argv=-c&argv=exit+$((`id+-u`%2B7))") as socket:
        assert exit_code(socket) == 7


def test_stop_and_bad_messages_close_with_a_reason(box):
    for provoke, code in (lambda socket: socket.send("text"), 1003), (lambda _: box.do("stop"), 1011):
        with attach(box) as socket:
            provoke(socket)
            with pytest.raises(ConnectionClosed):
                list(socket)
        assert (socket.close_code, bool(socket.close_reason)) == (code, True)


@pytest.mark.parametrize(
    ("query", "word"), [("?user=ghost", b"ghost"), ("?cols=x", b"cols"), ("?colums=9", b"'cols'")]
)
def test_refusal_is_an_http_error(idle_box, query, word):
    with pytest.raises(InvalidStatus) as refusal, attach(idle_box, query=query):
        pass
    assert refusal.value.response.status_code == 400
    assert word in refusal.value.response.body
