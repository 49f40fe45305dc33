"""Single-use tickets and sign-in tokens."""

import subprocess
import sys

import pytest

from sandlot.core.auth.browser_tokens import BrowserTokens
from sandlot.core.context import Context
from sandlot.model.errors import Unauthorized
from sandlot.store.sqlite import SqliteStore
from tests.support.client import expect_error, ok
from tests.support.core import ROOT, settings_for
from tests.support.server import environment


def ticket(client, url, **more):
    return ok(client.post("/v1/tickets", json={"url": url, **more}))["ticket"]


def test_ticket_is_valid_once_and_only_for_its_request(server, new_tenant):
    tenant, stranger = new_tenant(), server.client(None)
    query = {
        "limit": 1,
        "type": "key.* é+&",
        "ticket": ticket(tenant, "/v1/events?type=key.*+%C3%A9%2B%26&limit=1"),
    }
    expect_error(stranger.get("/v1/events", params={**query, "limit": 2}), 401)
    expect_error(stranger.get("/v1/usage", params=query), 401)
    expect_error(stranger.post("/v1/events", params=query), 401)
    expect_error(server.client(query["ticket"]).get("/v1/me"), 401)
    assert ok(stranger.get("/v1/events", params=query)) == []
    expect_error(stranger.get("/v1/events", params=query), 401)
    expect_error(tenant.post("/v1/tickets", json={"url": "http://127.0.0.1/v1/me"}), 400)


def test_sign_in_token_acts_as_its_key_until_either_is_revoked(server, api):
    key = ok(api.post("/v1/keys", json={"principal": "signer", "scopes": ["read:sandbox"]}))
    holder = server.client(key["key"])
    first, second = (server.client(ok(holder.post("/v1/sign-ins"))["token"]) for _ in range(2))
    assert ok(first.get("/v1/me")) == ok(holder.get("/v1/me"))
    expect_error(first.post("/v1/sign-ins"), 400)
    expect_error(holder.delete("/v1/sign-ins/current"), 400)
    unused_ticket = ticket(first, "/v1/me")

    ok(first.delete("/v1/sign-ins/current"))
    expect_error(first.get("/v1/me"), 401)
    expect_error(server.client(None).get("/v1/me", params={"ticket": unused_ticket}), 401)
    ok(second.get("/v1/me"))
    stored = b"".join(path.read_bytes() for path in server.data_dir.glob("*.db*"))
    assert b"signer" in stored
    assert key["key"].encode() not in stored
    assert second.key.encode() not in stored
    ok(api.delete(f"/v1/keys/{key['id']}"))
    expect_error(second.get("/v1/me"), 401)


async def test_tokens_expire_and_tickets_are_capped(tmp_path):
    now, store = 0, SqliteStore(tmp_path / "sandlot.db")
    tokens = BrowserTokens(Context(settings_for(tmp_path), store, None, now=lambda: now))
    try:
        token, _ = await tokens.sign_in(ROOT, "key")
        tickets = []
        for _ in range(65):
            now += 0.125
            tickets.append((await tokens.issue_ticket(ROOT, "key", "request"))[0])
        with pytest.raises(Unauthorized):
            await tokens.redeem_ticket(tickets[0], "request")
        assert await tokens.redeem_ticket(tickets[1], "request") == "key"
        now += 60
        with pytest.raises(Unauthorized):
            await tokens.redeem_ticket(tickets[-1], "request")
        assert await tokens.resolve_sign_in(token) == "key"
        now += 12 * 3600
        with pytest.raises(Unauthorized):
            await tokens.resolve_sign_in(token)
    finally:
        await store.close()


def test_command_prints_a_link_that_signs_in_and_holds_no_key(server, api, tmp_path):
    opener = tmp_path / "browser"
    opener.write_text(f'#!/bin/sh\necho "$1" > {tmp_path}/opened\n')
    opener.chmod(0o755)
    env = environment(url=server.url, api_key=api.key) | {"BROWSER": str(opener)}
    link = subprocess.run(
        [sys.executable, "-m", "sandlot", "ui"], env=env, capture_output=True, text=True
    ).stdout
    assert link == (tmp_path / "opened").read_text()
    page, _, given = link.strip().partition("#ticket=")
    assert page == f"{server.url}/ui/"
    token = ok(server.client(None).post("/v1/sign-ins", params={"ticket": given}))["token"]
    assert ok(server.client(token).get("/v1/me"))["operator"]
    assert api.key not in link
    assert not any(secret in str(server.log()) for secret in (given, token, api.key))
