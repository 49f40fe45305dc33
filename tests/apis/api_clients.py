"""The same few calls, implemented for each API."""

from contextlib import closing
from uuid import UUID

from sandlot.api.vendors.sandboxd import formats
from tests.e2b import protocol
from tests.seacloud.client import runtime
from tests.support.client import ok


class Api:
    """One API's calls. They take and return sandbox ids as UUIDs."""

    id_field = "id"
    prefix = ""  # of an id, before its hexadecimal digits
    pause_action = "pause"
    paused = "paused"  # what the native API calls it then

    def __init__(self, server, client):
        self.server, self.client = server, client

    def format_id(self, id):
        return self.prefix + id.hex

    def read(self, text):
        return UUID(text.removeprefix(self.prefix))

    def path(self, id):
        return f"{self.root}/{self.format_id(id)}"

    def create(self):
        return self.read(ok(self.client.post(self.root, json=self.sample))[self.id_field])

    def rows(self):
        return ok(self.client.get(self.root))

    def states(self):
        return {row[self.id_field]: self.state(row) for row in self.rows()}

    def state(self, row):
        return row["state"]

    def in_workdir(self, id, name):
        return f"{ok(self.client.get(f'/v1/sandboxes/{id}'))['workdir']}/{name}"

    def pause(self, id):
        ok(self.client.post(f"{self.path(id)}/{self.pause_action}"))

    def delete(self, id):
        ok(self.client.delete(self.path(id)))


class Native(Api):
    root, prefix, sample = "/v1/sandboxes", "sb-", {}

    def format_id(self, id):
        return f"sb-{id}"

    def run(self, id, argv):
        return ok(self.client.post(f"{self.path(id)}/exec", json={"argv": argv}))["stdout"]

    def write(self, id, name, content):
        ok(self.client.put(f"{self.path(id)}/files/content", params={"path": name}, content=content))


class E2b(Api):
    root, prefix, id_field, sample = "/sandboxes", "i", "sandboxID", {"templateID": "base"}

    def rows(self):
        return ok(self.client.get("/v2/sandboxes"))

    def run(self, id, argv):
        with closing((sandbox := self._sandbox(id)).envd):
            return protocol.output(sandbox.run({"process": {"cmd": argv[0], "args": argv[1:]}})).decode()

    def write(self, id, name, content):
        with closing((sandbox := self._sandbox(id)).envd):
            ok(sandbox.write(self.in_workdir(id, name), content))

    def _sandbox(self, id):
        return protocol.Sandbox(self.server, self.client, ok(self.client.get(self.path(id))))


class SeaCloud(Api):
    root, prefix, id_field, sample = "/seacloud/sandboxes", "sandbox_", "sandboxID", {"waitReady": True}

    def run(self, id, argv):
        with runtime(self.server, ok(self.client.get(self.path(id)))) as envd:
            return ok(envd.post("/run", json={"cmd": argv[0], "args": argv[1:]}))["stdout"]

    def write(self, id, name, content):
        with runtime(self.server, ok(self.client.get(self.path(id)))) as envd:
            ok(envd.post("/files", params={"path": name}, content=content))


class Sandbox0(Api):
    root, prefix = "/api/v1/sandboxes", "sb_"

    def create(self):
        return self.read(ok(self.client.post(self.root, json={"template": "default"}))["data"]["sandbox_id"])

    def rows(self):
        return super().rows()["data"]["sandboxes"]

    def state(self, row):
        return "paused" if row["paused"] else row["status"]

    def run(self, id, argv):
        body = {"type": "cmd", "cmd": {"command": argv}, "wait_until_done": True}
        return ok(self.client.post(f"{self.path(id)}/contexts", json=body))["data"]["output_raw"]

    def write(self, id, name, content):
        ok(self.client.post(f"{self.path(id)}/files", params={"path": name}, content=content))


class Sandboxd(Api):
    root, sample = "/sandboxd/v1/sandboxes", {"project": {"id": "site", "user_id": "u1"}, "template": "base"}
    pause_action, paused = "stop", "stopped"
    format_id, read = staticmethod(formats.format_id), staticmethod(formats.parse_id)

    def rows(self):
        return ok(self.client.get("/sandboxd/sandboxes"))

    def state(self, row):
        return row["status"]

    def run(self, id, argv):
        return ok(self.client.post(f"/sandboxd/sandbox/{self.format_id(id)}/exec", json={"cmd": argv}))[
            "stdout"
        ]

    def write(self, id, name, content):
        ok(self.client.put(f"{self.path(id)}/files", params={"path": name}, content=content))


class Ciab(Api):
    root, sample = "/ciab/api/v1/sandboxes", {"agent_provider": "claude-code"}
    format_id = staticmethod(str)

    def run(self, id, argv):
        return ok(self.client.post(f"{self.path(id)}/exec", json={"command": argv}))["stdout"]

    def write(self, id, name, content):
        ok(self.client.put(f"{self.path(id)}/files{self.in_workdir(id, name)}", content=content))


APIS = [Native, E2b, SeaCloud, Sandbox0, Sandboxd, Ciab]
