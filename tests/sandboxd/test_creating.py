"""What the core allows during a create, and on a sandbox that is still being created."""

from tests.support.client import expect_error, ok, sse_events
from tests.support.waiting import until


def test_status_and_logs_do_not_wait_for_provisioning(api):
    box = api.create(scripts=["echo 'so'' far'; sleep 600"], disk_gb=0.1)
    until(lambda: "so far" in box.get("/logs", timeout=30).text)
    assert ok(box.get(timeout=30))["state"] == "creating"


def test_logs_are_followed_through_provisioning(api):
    box = api.create(scripts=["echo one; sleep 1; echo two; sleep 600"], disk_gb=0.1)
    with box.stream("GET", "/logs?follow=true") as response:
        events = sse_events(response)
        assert [next(events)[1]["text"] for _ in range(2)] == ["one", "two"]


def test_main_command_needs_the_exec_scope(new_tenant):
    writer = new_tenant(scopes=["read:sandbox", "write:sandbox"])
    expect_error(writer.post("/v1/sandboxes", json={"main": ["true"]}), 403, "missing_scope")
    assert writer.ids() == []
