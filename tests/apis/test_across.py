"""A sandbox made through any API is listed, run in, paused and deleted through each of the others."""

from itertools import permutations
from uuid import UUID

import pytest

from sandlot.api.sandboxd import wire
from tests.e2b import protocol
from tests.seacloud.calls import runtime
from tests.support.client import ok
from tests.support.waiting import until


class Api:
    """Its calls, which take and give a sandbox's id as a UUID."""

    id_field = "id"
    prefix = ""  # of an id, before its hexadecimal digits
    pausing = "pause"
    paused = "paused"  # what the native API calls it then

    def __init__(self, server, client):
        self.server, self.client = server, client

    def spell(self, id):
        return self.prefix + id.hex

    def read(self, text):
        return UUID(text.removeprefix(self.prefix))

    def path(self, id):
        return f"{self.root}/{self.spell(id)}"

    def create(self):
        return self.read(ok(self.client.post(self.root, json=self.sample))[self.id_field])

    def rows(self):
        return ok(self.client.get(self.root))

    def states(self):
        return {row[self.id_field]: self.state(row) for row in self.rows()}

    def state(self, row):
        return row["state"]

    def pause(self, id):
        ok(self.client.post(f"{self.path(id)}/{self.pausing}"))

    def delete(self, id):
        ok(self.client.delete(self.path(id)))


class Native(Api):
    root, prefix, sample = "/v1/sandboxes", "sb-", {}

    def spell(self, id):
        return f"sb-{id}"

    def run(self, id, argv):
        return ok(self.client.post(f"{self.path(id)}/exec", json={"argv": argv}))["stdout"]


class E2b(Api):
    root, prefix, id_field, sample = "/sandboxes", "i", "sandboxID", {"templateID": "base"}

    def rows(self):
        return ok(self.client.get("/v2/sandboxes"))

    def run(self, id, argv):
        sandbox = protocol.Sandbox(self.server, self.client, ok(self.client.get(self.path(id))))
        return protocol.output(sandbox.run({"process": {"cmd": argv[0], "args": argv[1:]}})).decode()


class SeaCloud(Api):
    root, prefix, id_field, sample = "/seacloud/sandboxes", "sandbox_", "sandboxID", {"waitReady": True}

    def run(self, id, argv):
        with runtime(self.server, ok(self.client.get(self.path(id)))) as envd:
            return ok(envd.post("/run", json={"cmd": argv[0], "args": argv[1:]}))["stdout"]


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


class Sandboxd(Api):
    root, sample = "/sandboxd/v1/sandboxes", {"project": {"id": "site", "user_id": "u1"}}
    pausing, paused = "stop", "stopped"
    spell, read = staticmethod(wire.spell_id), staticmethod(wire.read_id)

    def rows(self):
        return ok(self.client.get("/sandboxd/sandboxes"))

    def state(self, row):
        return row["status"]

    def run(self, id, argv):
        return ok(self.client.post(f"/sandboxd/sandbox/{self.spell(id)}/exec", json={"cmd": argv}))["stdout"]


class Ciab(Api):
    root, sample = "/ciab/api/v1/sandboxes", {"agent_provider": "claude-code"}
    spell = staticmethod(str)

    def run(self, id, argv):
        return ok(self.client.post(f"{self.path(id)}/exec", json={"command": argv}))["stdout"]


APIS = [Native, E2b, SeaCloud, Sandbox0, Sandboxd, Ciab]
RING = set(zip(APIS, APIS[1:] + APIS[:1], strict=True))  # each makes one, and uses one
PAIRS = [pytest.param(*it, marks=() if it in RING else pytest.mark.slow) for it in permutations(APIS, 2)]
# What each API's list calls a sandbox that is paused, and one that is stopped.
SHOWN = {
    "paused": dict.fromkeys(APIS, "paused") | {Sandboxd: "stopped"},
    "stopped": dict.fromkeys(APIS, "stopped") | dict.fromkeys((E2b, SeaCloud, Sandbox0), "paused"),
}
# The user, the working directory, the tier, the idle limit in minutes, and whether there is a deadline.
DEFAULTS = {
    Native: ["user", "/workspace", "ephemeral", 15, True],
    E2b: ["user", "/home/user", "ephemeral", 0, True],
    SeaCloud: ["root", "/root/workspace", "ephemeral", 0, True],
    Sandbox0: ["user", "/workspace", "ephemeral", 0, False],
    Sandboxd: ["user", "/home/sandbox", "persistent", 35, False],
    Ciab: ["root", "/workspace", "ephemeral", 0, False],
}


@pytest.mark.parametrize(("maker", "user"), PAIRS)
def test_a_sandbox_of_one_api_is_used_through_another(server, new_tenant, maker, user):
    tenant = new_tenant()
    apis = {kind: kind(server, tenant) for kind in APIS}
    maker, user = apis[maker], apis[user]
    id = maker.create()
    until(lambda: maker.states() == {maker.spell(id): "running"})
    assert user.states() == {user.spell(id): "running"}

    place = maker.run(id, ["sh", "-c", "echo 42 > answer; whoami; pwd"]).split()
    view = ok(tenant.get(apis[Native].path(id)))
    assert [*place, view["tier"], view["auto_stop_minutes"], bool(view["deadline"])] == DEFAULTS[type(maker)]
    assert user.run(id, ["cat", "answer"]) == "42\n"

    user.pause(id)
    for kind, api in apis.items():
        assert api.states() == {api.spell(id): SHOWN[user.paused][kind]}

    user.delete(id)
    for api in apis.values():
        assert (api.states(), tenant.get(api.path(id)).status_code) == ({}, 404)
