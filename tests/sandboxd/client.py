"""The sandboxd API over plain HTTP."""

import secrets

import httpx

from sandlot.api.vendors.sandboxd.formats import parse_id
from tests.support.client import Box, Client, ok

UNKNOWN = "01ARZ3NDEKTSV4RRFFQ69G5FAV"

# In opencode's place: it runs its prompt as a shell script.
_AGENT = r"""#!/bin/sh
line() { printf '{"type":"%s","part":%s}\n' "$1" "$2"; }
say() { line text "{\"text\":\"$1\"}"; }
finish() { line step_finish '{"tokens":{"input":3,"output":4,"cache":{"read":5}},"cost":0.5}'; }
eval "$(cat)"
"""


def legacy_error(response, status):
    assert response.status_code == status, response.text
    text = response.json()["error"]
    assert isinstance(text, str)
    return text


def v1_error(response, status, code):
    assert response.status_code == status, response.text
    error = response.json()["error"]
    assert error == {"code": code, "message": error["message"], "retryable": status in (502, 503)}
    return error["message"]


def visit(url):
    return httpx.get(url, trust_env=False, verify=False, timeout=60)


class Sandboxd(Client):
    def __init__(self, native):
        """Use the key of a native API client."""
        super().__init__(f"{str(native.base_url).rstrip('/')}/sandboxd", native.key)
        self.native = native

    def create(self, **body):
        return self._made(self.post("/sandbox", json=body))

    def project(self, id=None, **body):
        """From `base` unless the test says otherwise, since the default template needs npm's registry."""
        if "from_snapshot" not in body:
            body.setdefault("template", "base")
        project = {"id": id or secrets.token_hex(4), "user_id": "u1"}
        return self._made(self.post("/v1/sandboxes", json={"project": project, **body}))

    def ids(self, **params):
        return [row["id"] for row in ok(self.get("/sandboxes", params=params))]

    def _made(self, response):
        assert response.status_code == 201, response.text
        return Sandbox(self, response.json())


class Sandbox:
    """`legacy`, `v1` and `native` each take a path under the sandbox's own."""

    def __init__(self, client, created):
        self.client, self.created, self.id = client, created, created["id"]
        self.legacy, self.v1 = Box(client, created), Box(client, created)
        self.legacy.path = f"/sandbox/{self.id}"
        self.native = Box(client.native, {"id": f"sb-{parse_id(self.id)}"})

    def row(self):
        return self.legacy.info()

    def out(self, line):
        result = self.legacy.do("exec", cmd=["sh", "-c", line])
        assert result["exit_code"] == 0, result
        return result["stdout"]

    def put(self, path, content):
        return ok(self.v1.put("/files", params={"path": path}, content=content))

    def install(self, name, script):
        self.put(name, script)
        self.out(f"sudo install {name} /usr/local/bin/")

    def with_agent(self):
        self.install("opencode", _AGENT)
        return self

    def wake(self):
        return ok(self.client.post(f"/wake/{self.id}"))

    def audit(self, type):
        return [event["data"] for event in self.client.native.events(sandbox=self.native.id, type=type)]
