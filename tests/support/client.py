"""A thin HTTP client for the native API."""

import json
import secrets

import httpx

from tests.support.waiting import until


def ok(response):
    """Assert that the response is a success, and return its JSON."""
    assert response.is_success, f"{response.status_code} {response.read().decode(errors='replace')}"
    return response.json() if response.content else None


def expect_error(response, status, code=None):
    """Assert that the response is this error, and return its JSON."""
    response.read()
    assert response.status_code == status, response.text
    error = response.json()
    assert error["request_id"] == response.headers["x-request-id"]
    assert error["message"]
    assert code in (None, error["code"]), error
    return error


def sse_events(response):
    """Yield a response's server-sent events as they arrive, each as (event, data, id)."""
    assert response.status_code == 200, response.read()
    pending = b""
    for data in response.iter_bytes():
        *blocks, pending = (pending + data).split(b"\n\n")
        for block in blocks:
            fields = dict(line.split(": ", 1) for line in block.decode().split("\n") if line != ":")
            if fields:
                yield fields["event"], json.loads(fields["data"]), fields.get("id")


class Client(httpx.Client):
    def __init__(self, url, key, **options):
        self.key = key
        headers = {"Authorization": f"Bearer {key}"} if key else {}
        # Loading the trusted certificates would take longer than most tests.
        options = {"verify": url.startswith("https:"), "timeout": 120, **options}
        super().__init__(base_url=url, headers=headers, trust_env=False, **options)

    def create(self, **body):
        return Box(self, ok(self.post("/v1/sandboxes", json=body)))

    def ids(self, **params):
        return [sandbox["id"] for sandbox in ok(self.get("/v1/sandboxes", params=params))]

    def events(self, **params):
        return ok(self.get("/v1/events", params={"limit": 1000, **params}))

    def new_key(self, principal=None, **body):
        """Create an API key. Without `principal`, it belongs to a new tenant."""
        principal = principal or f"tenant-{secrets.token_hex(4)}"
        return ok(self.post("/v1/keys", json={"principal": principal, **body}))["key"]


class Box:
    """One sandbox. `get`, `post` and the rest take a path under its own."""

    def __init__(self, client, created):
        self.client = client
        self.created = created
        self.id = created["id"]
        self.path = f"/v1/sandboxes/{self.id}"

    def __getattr__(self, method):
        if method not in ("get", "put", "post", "patch", "delete"):
            raise AttributeError(method)
        return lambda path="", **options: self.client.request(method, self.path + path, **options)

    def stream(self, method, path, **options):
        return self.client.stream(method, self.path + path, **options)

    def info(self):
        return ok(self.get())

    def do(self, action, /, **body):
        return ok(self.post(f"/{action}", json=body))

    def exec(self, command, **body):
        """Run a shell line or an argument list, and return the whole result."""
        return self.do("exec", **_command_fields(command), **body)

    def out(self, command, **body):
        """Run a command, assert that it succeeds, and return its stdout."""
        result = self.exec(command, **body)
        assert result["exit_code"] == 0, result
        return result["stdout"]

    def spawn(self, command, **body):
        """Start a command in the background. Return its path, relative to the sandbox's."""
        return f"/commands/{self.do('commands', **_command_fields(command), **body)['command_id']}"

    def write(self, path, content, **params):
        return ok(self.put("/files/content", params={"path": path, **params}, content=content))

    def read(self, path, **params):
        response = self.get("/files/content", params={"path": path, **params})
        assert response.status_code == 200, response.text
        return response.content

    def wait_for_state(self, state):
        return until(lambda: (info := self.info())["state"] == state and info)


def _command_fields(command):
    return {"command": command} if isinstance(command, str) else {"argv": command}
