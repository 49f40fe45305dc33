"""Bad input gets a 4xx that names the field, and leaves nothing behind."""

import json
import socket

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from sandlot.api.common import text
from sandlot.api.common.bodies import parse_json
from sandlot.api.native.create_request import CreateBody
from sandlot.model.guest import Chunk, OutputStream
from tests.support.client import expect_error, ok


@pytest.mark.parametrize(
    ("body", "words"),
    [
        ({"memroy_mb": 1}, "'memroy_mb'. Did you mean 'memory_mb'?"),
        ({"external": {"userid": "a"}}, "'external.userid'. Did you mean 'user_id'?"),
        ({"name": "Not A Slug"}, "name must be"),
        ({"name": "sb-019dc976-2b28-7c55-8778-bf7d5ae6c58d"}, "name must not look like an id"),
        ({"id": "mine"}, "id must be"),
        ({"tier": "forever"}, "tier must be 'ephemeral'"),
        ({"template": "bsae"}, "Did you mean 'base'?"),
        ({"policy": "nonesuch"}, "policy"),
        ({"cpu": 0}, "cpu must be from"),
        ({"cpu": "fast"}, "cpu is wrong"),
        ({"cpu": True}, "cpu must be a number"),
        ({"memory_mb": 1.5}, "memory_mb must be a whole number"),
        ({"memory_mb": 10**30}, "memory_mb must be"),
        ({"memory_mb": 64, "memory": "1Gi"}, "Give only one"),
        ({"max_processes": 0}, "max_processes must be from"),
        ({"disk_gb": 21}, "disk_gb must be from"),
        ({"disk_gb": -1}, "disk_gb must be from"),
        ({"disk_gb": 1e308}, "disk_gb must be"),
        ({"auto_stop_minutes": -1}, "auto_stop_minutes"),
        ({"ttl_seconds": 9, "hard_ttl_seconds": 5}, "ttl_seconds must not be longer"),
        ({"tier": "persistent", "hard_ttl_seconds": 5}, "hard_ttl_seconds"),
        ({"ttl": "soon"}, "90m"),
        ({"env": ["A=b"]}, "env must be a JSON object"),
        ({"env": {"A": "x" * 140_000}}, "env must be under 128 KiB"),
        ({"labels": {"a": "line\nbreak"}}, "labels.a"),
        ({"external": {"user_id": "a,b"}}, "external.user_id"),
        ({"workdir": "relative"}, "workdir"),
        ({"workdir": "/etc/passwd/x"}, "/etc/passwd"),
        ({"user": "ghost"}, "ghost"),
        ([], "the body must be a JSON object"),
    ],
)
def test_bad_create(api, body, words):
    before = api.ids()
    assert words in expect_error(api.post("/v1/sandboxes", json=body), 400)["message"]
    assert api.ids() == before


@pytest.mark.parametrize(
    "content",
    [
        b"{",
        b"name=box",
        b'{"cpu": NaN}',
        b'{"name": "\xff"}',
        b'{"name": "\\ud800"}',
        b"[" * 100_000,
        b'{"env": ' + b"[" * 32 + b"]" * 32 + b"}",
        b'{"labels": [' + b"0," * 100_000 + b"0]}",
    ],
    ids=lambda content: repr(content[:16]),
)
def test_body_that_is_not_json_within_limits(api, content):
    expect_error(api.post("/v1/sandboxes", content=content), 400, "invalid_json")


def test_body_past_the_limit_with_and_without_a_length(api):
    big = json.dumps({"name": "x" * (2 << 20)}).encode()
    expect_error(api.post("/v1/sandboxes", content=big), 413, "too_large")
    expect_error(api.post("/v1/sandboxes", content=iter([big])), 413, "too_large")


def test_json_needs_no_content_type_and_no_body_means_defaults(api):
    form = {"Content-Type": "application/x-www-form-urlencoded"}
    assert ok(api.post("/v1/sandboxes", content=b'{"name": "curl"}', headers=form))["name"] == "curl"
    assert api.post("/v1/sandboxes").status_code == 201


def test_option_that_would_be_ignored_is_refused(idle_box):
    api = idle_box.client
    assert "Did you mean 'state'?" in expect_error(api.get("/v1/sandboxes?stat=paused"), 400)["message"]
    assert expect_error(idle_box.post("/pause", json={"seconds": 5}), 400)["field"] == "seconds"
    for query in "limit=0", "limit=x", "state=asleep", "cursor=junk", "cursor=nan_1", "label=bare":
        assert expect_error(api.get(f"/v1/sandboxes?{query}"), 400)["field"].startswith(query.split("=")[0])


def test_wrong_route_and_method(api):
    expect_error(api.get("/v1/nothing"), 404, "route_not_found")
    expect_error(api.put("/v1/sandboxes"), 405, "method_not_allowed")


def test_endless_headers_are_cut_off(api):
    with socket.create_connection((api.base_url.host, api.base_url.port), timeout=60) as connection:
        connection.sendall(b"GET /healthz HTTP/1.1\r\nX: ")
        with pytest.raises(ConnectionError):
            for _ in range(1024):
                connection.sendall(b"x" * 65536)


def test_openapi_describes_the_routes(api):
    document = ok(api.get("/v1/openapi.json"))
    operations = [operation for path in document["paths"].values() for operation in path.values()]
    assert len({operation["operationId"] for operation in operations}) == len(operations)
    assert "timeout_seconds" in document["components"]["schemas"]["ExecBody"]["properties"]
    assert "put" in document["paths"]["/v1/sandboxes/{id}/files/content"]


SCALARS = (
    st.none() | st.booleans() | st.integers() | st.floats(allow_nan=False, allow_infinity=False) | st.text()
)
VALUES = st.recursive(
    SCALARS,
    lambda inner: st.lists(inner, max_size=3) | st.dictionaries(st.text(), inner, max_size=3),
    max_leaves=6,
)


@settings(max_examples=150)
@given(body=st.dictionaries(st.sampled_from(sorted(CreateBody.model_fields)), VALUES, min_size=1, max_size=2))
def test_no_create_is_a_server_error(idle_box, body):
    # With a taken name, even a good request makes nothing.
    response = idle_box.client.post("/v1/sandboxes", json={**body, "name": idle_box.created["name"]})
    assert response.status_code in (400, 404, 409), response.text


@given(VALUES | st.text(alphabet='\\"[]{},', min_size=40))
def test_limits_do_not_mistake_text_for_structure(value):
    assert parse_json(json.dumps([value, "[" * 40]).encode()) == [value, "[" * 40]


@given(st.text(), st.lists(st.integers(1, 5), min_size=1))
def test_polling_at_any_moments_gives_the_text_once(written, steps):
    data, seen, cursor, end = written.encode(), "", 0, 0
    for step in [*steps, len(data)]:
        end = min(end + step, len(data))
        chunks = [Chunk(at, OutputStream.STDOUT, data[at : min(at + 2, end)]) for at in range(cursor, end, 2)]
        more, cursor = text.decode_page(chunks, cursor, ended=end == len(data))
        seen += more
    assert seen == written
