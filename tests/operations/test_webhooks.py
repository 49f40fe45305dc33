import json
import re
import threading

import pytest

from sandlot.core.webhooks.delivery import retry_delay
from tests.support.client import expect_error, ok
from tests.support.packages import ROOT
from tests.support.server import running_server
from tests.support.waiting import until

ALLOWING = {"webhook_allow": "127.0.0.1/32", "webhook_timeout": 120}


@pytest.fixture(scope="module")
def allowing():
    with running_server(**ALLOWING, max_webhooks=2) as server:
        yield server


def tenant_of(server):
    return server.client(server.client().new_key())


class Hook:
    """A webhook for the events that `happen` causes, which is cheaper than creating a sandbox."""

    def __init__(self, client, url, **body):
        self.client = client
        self.created = ok(client.post("/v1/webhooks", json={"url": url, "types": ["external_*"], **body}))
        self.path = f"/v1/webhooks/{self.created['id']}"

    def info(self):
        return ok(self.client.get(self.path))

    def change(self, **body):
        return ok(self.client.patch(self.path, json=body))

    def wait_for_state(self, **wanted):
        return until(lambda: (info := self.info()).items() >= wanted.items() and info)


def happen(client, *marks):
    for mark in marks:
        ok(client.post(f"/v1/external-users/{mark}/purge"))


def marks(peer):
    return "".join(json.loads(request.body)["data"]["external_user_id"] for request in peer.requests)


def is_signed(request, secret):
    """Verify the signature with the manual's own example."""
    names = {}
    exec(
        re.search(
            "```python\n(import base64.*?)```", (ROOT / "docs/guides/events.md").read_text(), re.DOTALL
        )[1],
        names,
    )
    return names["is_genuine"](secret, request.headers, request.body)


def test_events_arrive_signed_in_order_and_only_the_owners(allowing, new_peer):
    tenant, peer = tenant_of(allowing), new_peer()
    happen(tenant, "x")
    hook = Hook(tenant, peer.url)
    happen(tenant_of(allowing), "y")
    happen(tenant, *"abcdef")
    hook.wait_for_state(delivered=6)
    assert [json.loads(request.body) for request in peer.requests] == tenant.events(type="external_*")[1:]
    assert all(is_signed(request, hook.created["secret"]) for request in peer.requests)

    secret = ok(tenant.post(f"{hook.path}/rotate-secret"))["secret"]
    happen(tenant, "g")
    hook.wait_for_state(delivered=7)
    assert is_signed(peer.requests[-1], secret) and not is_signed(peer.requests[-1], hook.created["secret"])
    shown = [hook.info(), ok(tenant.get("/v1/webhooks")), tenant.events(), allowing.log()]
    stored = b"".join(file.read_bytes() for file in allowing.data_dir.iterdir() if file.is_file())
    assert hook.created["id"].encode() in stored
    assert secret not in str(shown) and secret.encode() not in stored


def test_a_webhook_can_be_for_one_sandbox(allowing, new_peer):
    tenant, peer = tenant_of(allowing), new_peer()
    box, other = tenant.create(), tenant.create()
    hook = Hook(tenant, peer.url, types=["sandbox.deleted"], sandbox=box.created["name"])
    stranger = tenant_of(allowing).post("/v1/webhooks", json={"url": peer.url, "sandbox": box.id})
    expect_error(stranger, 404, "sandbox_not_found")
    other.delete()
    box.delete()
    hook.wait_for_state(delivered=1)
    assert [json.loads(request.body)["sandbox_id"] for request in peer.requests] == [box.id]


def test_a_refusal_or_a_redirect_is_final_and_a_fault_is_retried_to_the_limit(allowing, new_peer):
    statuses = iter([400, 307, 503, 429, 200])
    tenant, peer = tenant_of(allowing), new_peer(lambda _: (next(statuses), b""))
    hook = Hook(tenant, peer.url, max_attempts=2)
    happen(tenant, *"abcd")
    hook.wait_for_state(delivered=1, failed=3)
    assert marks(peer) == "abccd" and {request.path for request in peer.requests} == {"/"}
    assert peer.requests[2].headers["webhook-id"] == peer.requests[3].headers["webhook-id"]
    deliveries = ok(tenant.get(f"{hook.path}/deliveries"))
    assert [(each["status"], each["attempts"], each["http_status"]) for each in deliveries] == [
        ("delivered", 1, 200),
        ("failed", 2, 429),
        ("failed", 1, 307),
        ("failed", 1, 400),
    ]


def test_a_disabled_webhook_keeps_its_place_and_can_replay(allowing, new_peer):
    tenant, peer = tenant_of(allowing), new_peer()
    hook = Hook(tenant, peer.url, enabled=False)
    happen(tenant, *"ab")
    assert peer.requests == []
    hook.change(enabled=True)
    hook.wait_for_state(delivered=2)
    hook.change(after=tenant.events(type="external_*")[0]["id"])
    hook.wait_for_state(delivered=3)
    assert marks(peer) == "abb"


def test_a_slow_receiver_holds_up_no_other_and_can_be_deleted(allowing, new_peer):
    tenant, release = tenant_of(allowing), threading.Event()
    slow, quick = new_peer(lambda _: release.wait(120) and (200, b"")), new_peer()
    stuck, hook = Hook(tenant, slow.url), Hook(tenant, quick.url)
    happen(tenant, *"abc")
    hook.wait_for_state(delivered=3)
    assert until(lambda: marks(slow)) == "a"
    expect_error(tenant.post("/v1/webhooks", json={"url": quick.url}), 409, "too_many_webhooks")
    ok(tenant.delete(stuck.path))
    release.set()
    assert [each["id"] for each in ok(tenant.get("/v1/webhooks"))] == [hook.created["id"]]


def test_retries_survive_a_restart_and_recheck_the_destination(start_server, new_peer):
    server, peer = start_server(**ALLOWING), new_peer((500, b""))
    tenant = tenant_of(server)
    hook = Hook(tenant, peer.url)
    happen(tenant, *"ab")
    waiting = until(lambda: hook.info()["last_delivery"])
    assert waiting["status"] == "retrying" and waiting["next_attempt_at"] > waiting["attempted_at"]
    server.kill()
    peer.answer = 200, b""
    server.start()
    hook.wait_for_state(delivered=2, failed=0)
    assert marks(peer).lstrip("a") == "b"
    assert ok(tenant.get(f"{hook.path}/deliveries"))[1]["attempts"] > 1

    server.restart(webhook_allow=None)
    happen(tenant, "c")
    assert "private" in hook.wait_for_state(failed=1)["last_delivery"]["error"]
    assert "c" not in marks(peer)


def test_only_the_operator_may_target_the_host_by_default(api, new_tenant, new_peer):
    tenant, peer = new_tenant(), new_peer()
    for host in "127.0.0.1", "localhost", "2130706433", "0x7f.1", "[::ffff:127.0.0.1]":
        response = tenant.post("/v1/webhooks", json={"url": f"http://{host}:{peer.server_port}"})
        expect_error(response, 400, "destination_refused")
    hook = Hook(api, peer.url)
    happen(tenant, "a")
    hook.wait_for_state(delivered=1)
    ok(api.delete(hook.path))
    assert marks(peer) == "a"


def test_a_webhook_is_its_owners_and_bad_input_changes_nothing(allowing, new_peer):
    tenant, other, peer = tenant_of(allowing), tenant_of(allowing), new_peer()
    hook = Hook(tenant, peer.url)
    for route in "GET ", "PATCH ", "DELETE ", "GET /deliveries", "POST /rotate-secret":
        method, rest = route.split(" ")
        expect_error(other.request(method, hook.path + rest), 404, "webhook_not_found")
    assert ok(other.get("/v1/webhooks")) == []
    expect_error(other.get("/v1/webhooks", params={"all": True}), 403)
    reader = allowing.client(allowing.client().new_key(scopes=["read:sandbox"]))
    expect_error(reader.post("/v1/webhooks", json={"url": peer.url}), 403, "missing_scope")

    at = f"127.0.0.1:{peer.server_port}"
    urls = [
        "",
        at,
        f"ftp://{at}",
        f"http://me:pw@{at}",
        "http://127.0.0.1:99999",
        f"http://{at}/\n",
        "http://[",
    ]
    bad = [*(("url", url) for url in urls), ("types", ["*.x"]), ("max_attempts", 0), ("after", 10**12)]
    for field, value in bad:
        assert expect_error(tenant.patch(hook.path, json={field: value}), 400)["field"] == field
    assert hook.info()["url"] == peer.url


def test_retry_backoff_doubles_up_to_ten_minutes():
    for attempts, most in (1, 0.5), (2, 1), (5, 8), (1000, 600):
        assert 0.8 * most <= retry_delay(attempts) <= most
