"""Events that code in a sandbox publishes with a POST to a loopback port.

A small server in the sandbox prints each event as a line. Its output acts as the queue, which survives a
restart of Sandlot's server.
"""

import asyncio
from contextlib import suppress

from pydantic_core import from_json

from sandlot.backends.guest import Guest
from sandlot.core.context import Context
from sandlot.core.encryption import encrypt
from sandlot.core.records import SandboxRecords
from sandlot.model.errors import NotFound
from sandlot.model.events import EventQuery
from sandlot.model.guest import CommandRequest, OutputStream
from sandlot.model.sandbox import Sandbox

PUBLISHED = "sandbox.published"

_MAX_EVENT_BYTES = 16 << 10
_MIN_EVENT_INTERVAL = 0.1  # seconds between events; the log is shared, and a sandbox could flood it
_SERVER_SCRIPT = """
import http.server, json, sys, uuid
port, longest = map(int, sys.argv[1:])

class Handler(http.server.BaseHTTPRequestHandler):
    timeout = 10

    def do_POST(self):
        try:
            body = self.rfile.read(min(max(int(self.headers.get("content-length", 0)), 0), 64 * longest))
            given = json.loads(body)
            event = {"event_id": given.get("event_id") or str(uuid.uuid4()), "payload": given.get("payload")}
            line = json.dumps(event, allow_nan=False)
        except (ValueError, AttributeError, RecursionError):
            return self.answer(400, error="the body must be a JSON object with a payload")
        if self.path != "/webhook/publish":
            return self.answer(404, error="the only route is /webhook/publish")
        if len(line) > longest:
            return self.answer(413, error="an event may be at most %d bytes" % longest)
        print(line, flush=True)
        self.answer(202, event_id=event["event_id"])

    def answer(self, status, **content):
        body = json.dumps(content).encode()
        self.send_response(status)
        self.send_header("content-type", "application/json")
        self.send_header("content-length", str(len(body)))
        self.end_headers()
        self.wfile.write(body)

    def log_message(self, *_):
        pass

class Server(http.server.socketserver.TCPServer):
    allow_reuse_address, request_queue_size = True, 128

server = Server(("127.0.0.1", port), Handler)
print(flush=True)
server.serve_forever()
"""


async def collect(
    context: Context,
    records: SandboxRecords,
    sandbox: Sandbox,
    guest: Guest,
    port: int,
    listening: asyncio.Event,
) -> None:
    """Start the in-sandbox server if needed, and log its events until it exits. Payloads are encrypted."""
    command_id, spec = f"inbox-{round((sandbox.started_at or 0) * 1000)}", sandbox.spec
    try:
        await guest.status(command_id)
    except NotFound:
        argv = ["python3", "-I", "-S", "-c", _SERVER_SCRIPT, str(port), str(_MAX_EVENT_BYTES)]
        await guest.start(command_id, CommandRequest(argv, env=spec.image.env, cwd="/", user=spec.user))
    query = EventQuery(sandbox.owner, sandbox.id, (PUBLISHED,), limit=1, newest_first=True)
    latest = [it.data for it in await context.store.events(query) if it.data["command_id"] == command_id]
    line = b""
    with guest.output(command_id, latest[0]["offset"] if latest else 0, follow=True) as output:
        if (await output.wait_started()).output_bytes:
            listening.set()
        async for chunk in output:
            listening.set()
            offset = chunk.offset
            for piece in chunk.data.splitlines(keepends=True) if chunk.source is OutputStream.STDOUT else ():
                line, offset = (line + piece)[-2 * _MAX_EVENT_BYTES :], offset + len(piece)
                if line.endswith(b"\n"):
                    if text := _validate_event(line):
                        sealed = encrypt(context.settings, text)
                        event = records.event(
                            sandbox, PUBLISHED, command_id=command_id, offset=offset, sealed=sealed
                        )
                        await context.store.append([event])
                    line = b""
                    await asyncio.sleep(_MIN_EVENT_INTERVAL)


def _validate_event(line: bytes) -> str | None:
    """Return the line if it is a valid event. The workload could have replaced the server with anything."""
    with suppress(ValueError):
        event = from_json(line, allow_inf_nan=False)
        if isinstance(event, dict) and set(event) == {"event_id", "payload"}:
            return line.decode()
    return None
