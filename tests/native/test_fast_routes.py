"""The busiest routes bypass FastAPI, and must respond exactly as they do through it."""

import pytest

from tests.support.client import ok

BODIES = [
    b"",
    b"{}",
    b"null",
    b"[]",
    b"[1]",
    b"7",
    b'"text"',
    b"{",
    b'{"argv": "echo"}',
    b'{"argv": ["echo", 1]}',
    b'{"arvg": ["echo"]}',
    b'{"env": {"A": 1}}',
    b'{"previews": {"pubilc": true}}',
    b'{"timeout_seconds": 1e99}',
]


def both_ways(api, method, path, **options):
    """Any query string, even a meaningless one, sends a request through FastAPI."""
    found = []
    for query in "", "?&":
        response = api.request(method, path + query, **options)
        body = {name: it for name, it in response.json().items() if name not in ("request_id", "duration_ms")}
        assert response.headers["content-length"] == str(len(response.content))
        assert response.url.query == query[1:].encode()
        found.append((response.status_code, sorted(response.headers), response.headers["content-type"], body))
    return found


@pytest.mark.parametrize("route", ["exec", "resume"])
def test_bodies_good_and_bad(api, route):
    box = api.create()
    for body in [*BODIES, b'{"argv": ["echo", "\xc3\xa9"]}']:
        short, long = both_ways(api, "POST", f"{box.path}/{route}", content=body)
        assert short == long, body
    short, long = both_ways(api, "GET", box.path)
    assert short == long
    assert short[3]["id"] == box.id


def test_creates(api):
    for body in BODIES[3:]:
        short, long = both_ways(api, "POST", "/v1/sandboxes", content=body)
        assert (short, short[0]) == (long, 400), body
    short, long = both_ways(api, "POST", "/v1/sandboxes", headers={"Idempotency-Key": "one"})
    assert (short, short[0]) == (long, 201)
    assert api.post("/v1/sandboxes", json={"wait": False, "disk_gb": 1}).status_code == 202


def test_fast_routes_have_the_same_access_checks(server, api, new_tenant):
    box = api.create()
    for client, status in (server.client(None), 401), (new_tenant(), 404):
        short, long = both_ways(client, "POST", f"{box.path}/exec", json={"argv": ["true"]})
        assert (short, short[0]) == (long, status)
    assert ok(box.get())["state"] == "running"
