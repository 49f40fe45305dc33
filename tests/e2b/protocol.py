"""E2B's protocol over plain HTTP, for what its clients hide or never send."""

import base64
import hashlib
import json
import struct
from uuid import UUID

from tests.support.client import ok


def expect_error(response, status):
    """Assert that the response is this error, in the format that clients parse. Return its message."""
    assert (response.status_code, response.json()["code"]) == (status, status), response.text
    return response.json()["message"]


def frame(message):
    data = json.dumps(message).encode()
    return struct.pack("!BI", 0, len(data)) + data


def frames(response):
    """Yield frames as they arrive. The final one is `{"last": ...}`."""
    assert response.status_code == 200, response.read()
    pending = bytearray()
    for data in response.iter_bytes():
        pending += data
        while len(pending) >= 5 and len(pending) >= (end := 5 + struct.unpack_from("!I", pending, 1)[0]):
            message = json.loads(pending[5:end])
            yield {"last": message} if pending[0] == 2 else message
            del pending[:end]


def output(messages, stream="stdout"):
    return b"".join(base64.b64decode(it.get("event", {}).get("data", {}).get(stream, "")) for it in messages)


def shell(line, **more):
    return {"process": {"cmd": "/bin/bash", "args": ["-c", line]}, "stdin": False, **more}


class Sandbox:
    """An E2B sandbox. Calls to its runtime send only its access token."""

    def __init__(self, server, client, created):
        self.client, self.created = client, created
        self.id, self.token = created["sandboxID"], created["envdAccessToken"]
        self.path = f"/sandboxes/{self.id}"
        self.native = f"/v1/sandboxes/{UUID(self.id[1:])}"
        self.envd = server.client(None)
        self.envd.headers.update({"E2b-Sandbox-Id": self.id, "X-Access-Token": self.token})

    def info(self):
        return ok(self.client.get(self.path))

    def do(self, action, **body):
        return self.client.post(f"{self.path}/{action}", json=body)

    def process(self, method, **message):
        return self.envd.post(f"/process.Process/{method}", json=message)

    def files(self, method, **message):
        return self.envd.post(f"/filesystem.Filesystem/{method}", json=message)

    def stream(self, method, message, **options):
        return self.envd.stream("POST", f"/process.Process/{method}", content=frame(message), **options)

    def run(self, message, method="Start", **options):
        with self.stream(method, message, **options) as response:
            return list(frames(response))

    def spawn(self, message, **options):
        """Start a process, disconnect, and return its pid."""
        with self.stream("Start", message, **options) as response:
            return next(frames(response))["event"]["start"]["pid"]

    def out(self, line):
        messages = self.run(shell(line))
        assert messages[-2]["event"]["end"]["exitCode"] == 0, output(messages, "stderr")
        return output(messages).decode()

    def write(self, path, content, **options):
        return self.envd.post("/files", params={"path": path}, content=content, **options)

    def read(self, path, **options):
        return self.envd.get("/files", params={"path": path}, **options)

    def signed(self, path, operation="read", user="", expiration=None):
        """The query of a signed URL."""
        text = f"{path}:{operation}:{user}:{self.token}" + (f":{expiration}" if expiration else "")
        signature = "v1_" + base64.b64encode(hashlib.sha256(text.encode()).digest()).decode().rstrip("=")
        query = {"path": path, "username": user, "signature": signature, "signature_expiration": expiration}
        return {name: value for name, value in query.items() if value}


def create(server, client, **body):
    response = client.post("/v2/sandboxes", json={"templateID": "base", **body})
    assert response.status_code == 201, response.text
    return Sandbox(server, client, response.json())


def variables(url, key):
    """Every environment variable that could send a client to another server."""
    urls = dict.fromkeys(("E2B_API_URL", "E2B_SANDBOX_URL", "E2B_VOLUME_API_URL"), url)
    return {**urls, "E2B_API_KEY": key, "E2B_DOMAIN": "sandlot.invalid"}
