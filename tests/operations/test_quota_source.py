import asyncio
import threading
from urllib.parse import parse_qsl, urlsplit

import pytest

from sandlot.core.context import Context
from sandlot.core.quotas.quotas import Quotas
from sandlot.core.remote_cache import MIN_REFRESH_INTERVAL, STALE_GRACE
from sandlot.model.errors import Unavailable
from sandlot.model.identity import OPERATOR, Caller, Owner
from sandlot.model.quota import Quota
from sandlot.outbound import http, quota_source
from sandlot.settings.schema import Settings
from sandlot.store.sqlite import SqliteStore
from tests.support.client import expect_error, ok

OWNER = Owner("a&b é", "acme")


@pytest.fixture
def source(new_peer):
    return new_peer((200, {"persistent": 7, "ephemeral": 8}))


@pytest.fixture
async def quotas(source, clock, tmp_path, monkeypatch):
    monkeypatch.setattr(quota_source, "_TIMEOUT", 60)  # a loaded machine must not look like an outage
    store = SqliteStore(tmp_path / "db")
    settings = Settings(quota_url=f"{source.url}/quota?plan=x", quota_token="source-token")
    yield Quotas(Context(settings, store, None, clock))
    await store.close()


async def test_quota_source_ranks_between_the_principal_and_the_organisation(quotas, source):
    await quotas.set(Caller(OPERATOR), "principal", OWNER.principal, Quota(persistent=1))
    await quotas.set(Caller(OPERATOR), "org", OWNER.org, Quota(2, 2, 2048))
    assert await quotas.for_sandboxes(OWNER) == Quota(1, 8, 2048)
    [request] = source.requests
    assert dict(parse_qsl(urlsplit(request.path).query)) == {"plan": "x", "principal": "a&b é", "org": "acme"}
    assert request.headers["authorization"] == "Bearer source-token"
    source.answer = 204, b""
    assert await quotas.for_sandboxes(Owner("other")) == Quota(1, 3, 20 * 1024)


async def test_quota_source_sets_template_limits_and_its_outage_stops_no_build(quotas, source):
    source.answer = 200, {"templates": 500, "image_gb": 1.5}
    await quotas.set(Caller(OPERATOR), "org", OWNER.org, Quota(templates=9, builds=8))
    quota = await quotas.for_storage(OWNER)
    assert (quota.templates, quota.image_mb, quota.builds, quota.pulls) == (500, 1536, 8, 4)
    source.answer = 500, b""
    assert (await quotas.for_storage(Owner("newcomer", OWNER.org))).templates == 9


async def test_a_response_is_cached_and_survives_a_short_outage(quotas, source, clock):
    await asyncio.gather(*(quotas.for_sandboxes(OWNER) for _ in range(10)))
    source.answer = 200, {"ephemeral": 0}
    assert (await quotas.for_sandboxes(OWNER)).ephemeral == 8
    clock.now += 30
    assert (await quotas.for_sandboxes(OWNER)).ephemeral == 0
    source.answer = 500, b""
    clock.now += 30
    assert [(await quotas.for_sandboxes(OWNER)).ephemeral for _ in range(5)] == [0] * 5
    assert len(source.requests) == 3
    clock.now += STALE_GRACE
    with pytest.raises(Unavailable):
        await quotas.for_sandboxes(OWNER)
    source.answer = 200, {"ephemeral": 1}
    clock.now += MIN_REFRESH_INTERVAL
    assert (await quotas.for_sandboxes(OWNER)).ephemeral == 1


@pytest.mark.parametrize(
    "answer",
    [
        *((status, {}) for status in (302, 404)),
        *((200, body) for body in (b"", b"<html>", [], {"error": "x"}, b"{}" + b" " * 20_000)),
        *((200, {"ephemeral": value}) for value in (-1, 1.5, "3", True)),
        (200, b'{"disk_gb": NaN}'),
    ],
    ids=lambda answer: str(answer)[:30],
)
async def test_an_invalid_response_grants_nothing(quotas, source, answer):
    source.answer = answer
    with pytest.raises(Unavailable):
        await quotas.for_sandboxes(OWNER)
    await quotas.set(Caller(OPERATOR), "principal", OWNER.principal, Quota(1, 2, 3))
    assert await quotas.for_sandboxes(OWNER) == Quota(1, 2, 3)


async def test_an_unresponsive_service_times_out(new_peer):
    release = threading.Event()
    silent = new_peer(lambda _: release.wait(60) and (200, {}))
    with pytest.raises(http.RequestFailed, match="did not answer"):
        await http.get(silent.url, {}, {}, timeout=0.1, max_bytes=100)
    release.set()


def test_quota_source_limits_creates_and_an_outage_stops_only_creates(start_server, source):
    server = start_server(quota_url=source.url, quota_cache=0)
    source.answer = 200, {"ephemeral": 1}
    tenant = server.client(server.client().new_key())
    box = tenant.create()
    assert expect_error(tenant.post("/v1/sandboxes"), 429, "quota_exceeded")["limit"] == 1

    source.answer = 500, b""
    newcomer = server.client(server.client().new_key())
    expect_error(newcomer.post("/v1/sandboxes"), 503, "quota_source_unavailable")
    assert ok(newcomer.get("/v1/usage"))["status"] == "unavailable"
    assert box.out("echo still") == "still\n"
