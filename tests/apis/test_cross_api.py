"""A sandbox made through any API is listed, run in, paused and deleted through each of the others."""

from itertools import permutations

import pytest

from tests.apis.api_clients import APIS, Ciab, E2b, Native, Sandbox0, Sandboxd, SeaCloud
from tests.support.client import ok
from tests.support.waiting import until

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
    until(lambda: maker.states() == {maker.format_id(id): "running"})
    assert user.states() == {user.format_id(id): "running"}

    place = maker.run(id, ["sh", "-c", "echo 42 > answer; whoami; pwd"]).split()
    view = ok(tenant.get(apis[Native].path(id)))
    assert [*place, view["tier"], view["auto_stop_minutes"], bool(view["deadline"])] == DEFAULTS[type(maker)]
    assert user.run(id, ["cat", "answer"]) == "42\n"
    user.write(id, "note", b"written")
    assert maker.run(id, ["cat", "note"]) == "written"

    user.pause(id)
    for kind, api in apis.items():
        assert api.states() == {api.format_id(id): SHOWN[user.paused][kind]}

    user.delete(id)
    for api in apis.values():
        assert (api.states(), tenant.get(api.path(id)).status_code) == ({}, 404)
