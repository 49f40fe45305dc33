"""Preview access control, wake on access, and the credentials hidden from the program."""

import uuid
from concurrent.futures import ThreadPoolExecutor

import httpx
import pytest

from tests.previews.preview_requests import WEB, expect_preview_error, preview, preview_client, serve, url
from tests.support.client import expect_error, ok
from tests.support.waiting import until


def bare(box, port=WEB, **params):
    given = preview(box, port, **params)
    return given["url"].replace(f"{given['token']}/", "").partition("?")[0]


def wakes(api, box):
    events = api.events(sandbox=box.id)
    return [event["type"] for event in events if event["data"].get("reason") == "access"]


def test_a_wrong_token_reveals_nothing_about_the_sandbox(site, api, web):
    token, other = preview(site)["token"], api.create()
    flipped = token[:-1] + ("A" if token[-1] != "A" else "B")
    wrong = ["", "slp_", "é", flipped, preview(site, 8002)["token"], preview(other)["token"], api.key]
    nowhere = bare(site).replace(uuid.UUID(site.id[3:]).hex, uuid.uuid4().hex)
    answers = [web.get(bare(site), params={"sandlot_token": each}) for each in wrong]
    answers += [web.get(f"{nowhere}{token}/"), web.get(nowhere)]
    expect_preview_error(answers[0], 401, "preview_token_required")
    assert len({(answer.text, str(answer.headers)) for answer in answers}) == 1


def test_a_token_expires(site, web):
    given = url(site, ttl_seconds=1)
    until(lambda: web.get(given).status_code != 200)
    expect_preview_error(web.get(given), 401, "preview_token_expired")


def test_the_listener_never_serves_the_api(site, api, web):
    for path in "/v1/sandboxes", "/readyz", "/":
        answer = web.get(httpx.URL(url(site)).join(path), headers=api.headers)
        expect_preview_error(answer, 404, "not_a_preview")


@pytest.mark.parametrize("style", ["path", "host"])
def test_the_program_sees_its_own_credentials_and_none_of_ours(site, api, new_tenant, web, style):
    given = preview(site, style=style)
    token, tenant = given["token"], new_tenant()
    ours = {
        "Authorization": f"bearer {api.key}",
        "X-API-Key": tenant.key,
        "X-Preview-Token": token,
        "Referer": given["url"],
        "Cookie": f"a=1; sandlot_preview={token}; __Host-sandlot_session=s3cret; b=2",
    }
    seen = web.get(given["url"], headers=ours)
    assert not [secret for secret in (api.key, tenant.key, token, "s3cret") if secret in seen.text]
    assert ok(seen)["headers"]["cookie"] == "a=1; b=2"
    theirs = {"authorization": "Bearer e2b_" + "0" * 40, "x-api-key": "the app's"}
    assert theirs.items() <= ok(web.get(given["url"], headers=theirs))["headers"].items()


def test_a_token_works_as_a_header(site, web):
    ok(web.get(bare(site), headers={"X-Preview-Token": preview(site)["token"]}))


def test_only_the_owner_with_the_right_scope_gets_in(site, new_tenant):
    stranger, reader = new_tenant(), new_tenant(scopes=["read:sandbox", "write:sandbox"])
    calls = ("GET", "/ports/80"), ("PATCH", "/ports"), ("PUT", "/ports/80/published")
    for method, path in (*calls, ("GET", "/ports"), ("POST", "/ports/revoke")):
        expect_error(stranger.request(method, site.path + path), 404, "sandbox_not_found")
    own = reader.create()
    for method, path in calls:
        expect_error(reader.request(method, own.path + path), 403, "missing_scope")


def test_ports_change_at_run_time(api, web):
    box = serve(api.create(previews={"ports": [9000, {"port": WEB, "public": True}]}))
    assert box.created["previews"]["ports"][0] == {"port": 9000, "public": None, "wake": True}
    public = preview(box)
    assert (public["public"], public["token"]) == (True, None)
    ok(web.get(public["url"]))
    assert preview(box, 9000)["token"]
    expect_error(box.get("/ports/9001"), 403, "port_not_exposed")

    assert ok(box.patch("/ports", json={"ports": "all"}))["ports"] == "all"
    expect_preview_error(web.get(public["url"]), 401, "preview_token_required")
    private = url(box)
    ok(box.patch("/ports", json={"ports": [], "public": True}))
    expect_preview_error(web.get(private), 403, "port_not_exposed")
    expect_preview_error(web.get(public["url"]), 401, "preview_token_required")


@pytest.mark.parametrize(("method", "path", "body"), [("post", "/revoke", {}), ("patch", "", {"ports": []})])
def test_connections_that_are_no_longer_allowed_are_closed(box, web, method, path, body):
    given = url(serve(box))
    with web.stream("GET", given + "events") as response:
        lines = response.iter_lines()
        ok(box.patch("/ports", json={"ports": [WEB]}))
        ok(web.get(given + "release"))
        assert "data: 2" in list(lines)
    with web.stream("GET", given + "silence") as response:
        ok(getattr(box, method)(f"/ports{path}", json=body))
        with pytest.raises(httpx.TransportError):
            response.read()
    assert web.get(given).status_code in (401, 403)


def test_a_token_does_not_outlive_its_sandbox_when_the_id_comes_back(api, box, web):
    given = url(box)
    ok(box.delete())
    expect_preview_error(web.get(given), 401, "preview_token_required")
    again = api.create(id=box.id)
    expect_preview_error(web.get(given), 401, "preview_token_required")
    expect_preview_error(web.get(url(again)), 502, "port_closed")


def test_the_host_that_the_program_sees_can_be_chosen(box, web):
    given = url(serve(box)) + "any-host"
    for wanted, seen in ("app.test:${PORT}", "app.test:8000"), ("", httpx.URL(given).netloc.decode()):
        ok(box.patch("/ports", json={"host_header": wanted}))
        assert ok(web.get(given))["headers"]["host"] == seen


@pytest.mark.parametrize(
    ("body", "named"),
    [
        ({"ports": [0]}, "port"),
        ({"ports": [65536]}, "port"),
        ({"ports": [80, 80]}, "twice"),
        ({"ports": ["80"]}, "whole number"),
        ({"ports": "some"}, '"all"'),
        ({"ports": [{"prot": 80}]}, "'port'"),
        ({"ports": list(range(1, 200))}, "128"),
        ({"host_header": "a\r\nX: y"}, "host_header"),
    ],
)
def test_bad_rules_are_refused(site, api, body, named):
    assert named in expect_error(site.patch("/ports", json=body), 400)["message"]
    assert named in expect_error(api.post("/v1/sandboxes", json={"previews": body}), 400)["message"]


@pytest.mark.parametrize("ask", ["0", "65536", "x", "80?ttl_seconds=0", "80?ttl_seconds=nan", "80?style=x"])
def test_an_invalid_url_request_is_refused(site, ask):
    expect_error(site.get(f"/ports/{ask}"), 400)


def test_concurrent_requests_share_one_wake_and_unauthorized_ones_cause_none(api, web):
    box = serve(api.create(auto_resume=True))
    given = url(box)
    box.do("pause")
    expect_preview_error(web.get(bare(box)), 401, "preview_token_required")
    assert box.info()["state"] == "paused"
    with ThreadPoolExecutor(16) as pool:
        assert {answer.status_code for answer in pool.map(web.get, [given] * 16)} == {200}
    assert wakes(api, box) == ["sandbox.resumed"]


def test_a_visit_starts_a_stopped_sandbox_and_waits_for_its_program(api, web):
    box = serve(api.create(auto_resume=True))
    ok(web.get(url(box)))
    box.do("stop")
    with ThreadPoolExecutor() as pool:
        answer = pool.submit(web.get, url(box))
        box.wait_for_state("running")
        serve(box)
        ok(answer.result())


@pytest.mark.parametrize(
    "order", [{}, {"auto_resume": True, "previews": {"ports": [{"port": WEB, "wake": False}]}}]
)
def test_no_wake_where_it_is_not_allowed(api, web, order):
    box = api.create(**order)
    box.do("pause")
    assert "paused" in expect_preview_error(web.get(url(box)), 503, "sandbox_not_running")
    assert box.info()["state"] == "paused"


def test_an_open_request_prevents_the_idle_stop_and_a_kept_connection_does_not(api, box, web):
    given = url(serve(box))
    with preview_client() as other, other.stream("GET", given + "silence"):
        ok(web.get(given))
        ok(box.patch(json={"auto_stop_minutes": 0.01}))
        api.create(auto_stop_minutes=0.015).wait_for_state("stopped")
        assert box.info()["state"] == "running"
    box.wait_for_state("stopped")
