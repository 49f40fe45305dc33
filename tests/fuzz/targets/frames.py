"""The agent's frames, in both directions, and Connect's."""

import asyncio
import json
import socket
import struct
from contextlib import suppress

from starlette.requests import Request

from sandlot.agent import codec, protocol
from sandlot.agent import loop as agent_loop
from sandlot.agent.channel import Channel
from sandlot.api.vendors.envd import connect, process
from sandlot.backends.agent_connection import AgentConnection
from sandlot.backends.guest import Guest
from sandlot.model.errors import Invalid, SandlotError, TooLarge
from sandlot.model.guest import GuestPath
from tests.fuzz.target import split_chunks, target

JSON = [*'{}[]",:', "null", "-1", "1e999", "NaN", "9" * 30, r"\u0000", r"\ud800", r"\udc80", "é"]


def encode_sample(*frames):
    return b"\n\n".join(bytes([kind, stream]) + _payload(payload) for kind, stream, payload in frames)


def _payload(value):
    return value if isinstance(value, bytes) else json.dumps(value).encode()


def decode_sample(data):
    """Compute valid lengths. Otherwise few mutated inputs would get past the first header."""
    return [(line[0] % 9, line[1] % 8, line[2:]) for line in data.split(b"\n\n") if len(line) > 1]


@target(
    protocol.frame(protocol.OPEN, 1, b"{}") + protocol.frame(protocol.DATA, 1, b"abc"),
    words=[b"\0\x40\0\0", b"\xff"],
)
def agent_frames(data):
    def decoded(parts):
        decoder = protocol.Decoder()
        with suppress(protocol.ProtocolError):
            return [frame for part in parts for frame in decoder.feed(part)]

    frames = decoded([data])
    assert frames == decoded(split_chunks(data))
    assert data.startswith(b"".join(protocol.frame(*frame) for frame in frames or ()))


STATUS = {"id": "c", "pid": 2, "argv": ["a"], "command": None, "terminal": False, "phase": "exited"}
STATUS |= {"started_at": 1.5, "output_bytes": 2, "exit_code": 0}
ENTRY = {"path": "/a", "type": "file", "size": 1, "mode": 420, "owner": "a", "group": "a"}
ENTRY |= {"modified_at": 1.5, "target": None}


class _Transport:
    def __init__(self):
        self.aborted = False

    def write(self, data):
        pass

    def abort(self):
        self.aborted = True

    def is_closing(self):
        return self.aborted


@target(
    encode_sample(
        (protocol.HELLO, 0, {"version": 1}),
        (protocol.NOTE, 1, STATUS),
        (protocol.DATA, 1, protocol.OUTPUT_HEADER.pack(0, 1) + b"hi"),
        (protocol.RESULT, 1, STATUS),
        (protocol.NOTE, 2, {"entries": [ENTRY]}),
        (protocol.ERROR, 2, {"code": "ENOENT", "message": "no"}),
        (protocol.CREDIT, 3, protocol.CREDIT_AMOUNT.pack(5)),
        (protocol.RESULT, 3, ENTRY),
        (protocol.NOTE, 4, {"events": [{"type": "write", "path": "/a"}]}),
    ),
    words=[*JSON, "\n\n"],
)
async def agent_to_server(data):
    """Each call ends, with a serializable result or with a Sandlot error."""
    link, transport, place = AgentConnection(lambda: None), _Transport(), GuestPath("a", "/", "user")
    link.connection_made(transport)
    guest = Guest(link)

    async def output():
        with guest.output("c", 0, follow=True) as chunks:
            await chunks.wait_started()
            assert all([chunk.end >= 0 async for chunk in chunks])
            assert 0 <= (chunks.status.exit_code or 0) <= 255 and abs(chunks.status.started_at) < 2**37

    async def entries():
        async for batch in guest.entries(place, 1):
            assert all(entry.size >= 0 and abs(entry.modified_at) < 2**37 for entry in batch)

    async def stat():
        (await guest.stat(place)).path.encode()

    async def events():
        async for batch in guest.poll_watcher("w", 1):
            "".join(event.path for event in batch).encode()

    calls = [asyncio.create_task(call()) for call in (output, entries, stat, events)]
    await asyncio.sleep(0)
    for frame in decode_sample(data):
        if not transport.aborted:
            link.data_received(protocol.frame(*frame))
    link.connection_lost(None)
    for outcome in await asyncio.gather(*calls, return_exceptions=True):
        if isinstance(outcome, SandlotError):
            outcome.message.encode()
        elif outcome:
            raise outcome


@target(
    encode_sample(
        (protocol.OPEN, 1, {"op": "echo", "path": "/é", "env": {"A": "b"}, "span": [0, 1.5], "on": True}),
        (protocol.DATA, 1, b"abc"),
        (protocol.CREDIT, 1, protocol.CREDIT_AMOUNT.pack(5)),
        (protocol.END, 1, b""),
        (protocol.OPEN, 2, {"op": "other\ud800"}),
        (protocol.OPEN, 3, {"op": "echo"}),
        (protocol.CANCEL, 3, b""),
    ),
    words=[*JSON, "\n\n"],
)
def server_to_agent(data):
    """Each call gets a reply, or the connection is dropped. Nothing is left waiting after it closes."""

    async def echo(call):
        while received := await call.receive():
            await call.send(received)
        return call.request

    def run_ready_tasks():
        agent_loop._ready.update(dict.fromkeys(agent_loop._polling))  # a wait may always end early
        while agent_loop._ready:
            agent_loop._current = next(iter(agent_loop._ready))
            del agent_loop._ready[agent_loop._current]
            agent_loop._current.step()

    async def serve():
        nonlocal dropped
        with suppress(ValueError, RecursionError, struct.error):  # the agent's loop logs them, and goes on
            await channel.serve()
        dropped = True

    frames = decode_sample(data[:20_000])
    opened = [stream for kind, stream, _ in frames if kind == protocol.OPEN]
    if len(opened) != len(set(opened)):
        return  # the server never uses a number twice
    (ours, theirs), dropped, reply = socket.socketpair(), False, b""
    with ours:
        theirs.setblocking(False)
        channel = Channel(theirs.detach(), {"echo": echo})
        agent_loop.Task(serve())
        endings = [(protocol.END, stream, b"") for stream in opened]
        ours.sendall(b"".join(protocol.frame(*frame) for frame in frames + endings))
        run_ready_tasks()
        run_ready_tasks()
        with suppress(OSError):
            reply = ours.recv(1 << 20, socket.MSG_DONTWAIT)
        alive = not dropped
    run_ready_tasks()
    assert dropped and not agent_loop._polling
    answers = [
        frame for frame in protocol.Decoder().feed(reply) if frame[0] in (protocol.RESULT, protocol.ERROR)
    ]
    cancelled = {stream for kind, stream, _ in frames if kind == protocol.CANCEL}
    assert not alive or set(opened) - cancelled <= {stream for _, stream, _ in answers}
    assert all(codec.loads(payload)["code"] for kind, _, payload in answers if kind == protocol.ERROR)


def _request(data):
    parts = iter(split_chunks(data))

    async def receive():
        part = next(parts, b"")
        return {"type": "http.request", "body": part, "more_body": bool(part)}

    return Request({"type": "http", "headers": []}, receive)


@target(
    connect.encode_frame({"a": 1}) + connect.encode_frame({}),
    connect.encode_frame({}),
    "{}",
    words=[b"\0\2\0\0\1", b"\1"],
)
async def connect_frames(data):
    with suppress(Invalid, TooLarge):
        assert data.endswith(await connect.read_single_message(_request(data)))
    with suppress(Invalid, TooLarge):
        found = [message async for message in connect.iter_messages(_request(data))]
        assert b"".join(b"\0" + len(each).to_bytes(4) + each for each in found) == data


SCHEMAS = [
    each
    for each in vars(process).values()
    if isinstance(each, type) and issubclass(each, connect.Message) and each is not connect.Message
]


@target(
    '{"process": {"cmd": "sh", "args": ["-c"], "envs": {"A": "b"}}, "pty": {"size": {"cols": 1, "rows": 2}}}',
    '{"process": {"pid": 5}, "input": {"stdin": "aGk="}}',
    '{"process": {"tag": "a"}, "signal": "SIGNAL_SIGKILL"}',
    words=JSON,
)
def connect_messages(data):
    for schema in SCHEMAS:
        try:
            connect.parse(schema, data)
        except Invalid as error:
            connect.end_stream_frame(error)
