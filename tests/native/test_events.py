from itertools import islice

from tests.support.client import expect_error, ok, sse_events
from tests.support.waiting import until


def test_audit_trail_names_programs_and_no_secret(server, new_tenant):
    api = new_tenant(principal="audited")
    box = api.create(env={"TOKEN": "hunter2"})
    box.out(["echo", "hunter2"], env={"MORE": "hunter2"}, stdin="hunter2")
    box.out("TOKEN=hunter2 true")
    shown = box.info()
    ok(box.delete())
    events = api.events(sandbox=box.id)
    assert [event["data"]["program"] for event in events if event["type"] == "sandbox.exec"] == ["echo", "sh"]
    assert {event["actor"] for event in events if event["type"].startswith("sandbox.")} == {"audited"}
    assert "hunter2" not in f"{events}{shown}{server.log()}"


def test_event_stream_replays_and_then_follows(new_tenant):
    api = new_tenant()
    box = api.create()
    [created] = api.events(type="sandbox.created")
    headers = {"Last-Event-ID": str(created["id"]), "Accept": "text/event-stream"}
    with box.stream("GET", "/events?type=sandbox.*", headers=headers) as response:
        new_tenant().create().do("pause")
        box.do("pause")
        box.do("resume")
        seen = list(islice(sse_events(response), 3))
    assert [name for name, _, _ in seen] == ["sandbox.started", "sandbox.paused", "sandbox.resumed"]
    assert [data for _, data, _ in seen] == api.events(type="sandbox.*", after=created["id"])
    assert all(int(id) == data["id"] for _, data, id in seen)


def test_paging_both_ways(new_tenant):
    api = new_tenant()
    api.create().do("stop")
    events = api.events()
    assert api.events(after=events[0]["id"], limit=2) == events[1:3]
    assert api.events(before=events[-1]["id"], order="desc") == events[-2::-1]
    expect_error(api.get("/v1/events?follow=true&order=desc"), 400)
    expect_error(api.get(f"/v1/events?after={2**70}"), 400)


def test_request_id_is_in_the_servers_log(server, api):
    error = expect_error(api.get("/v1/sandboxes/absent"), 404)
    ok(api.get("/v1/me"))  # the line is written after the answer
    [line] = until(lambda: [line for line in server.log() if line.get("request_id") == error["request_id"]])
    assert (line["path"], line["status"], line["principal"]) == ("/v1/sandboxes/absent", 404, "@operator")
