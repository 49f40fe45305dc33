import time

from prometheus_client.parser import text_string_to_metric_families

from tests.support.client import expect_error, ok, sse_events
from tests.support.waiting import until


def finish(box, command):
    path = box.spawn(command)
    until(lambda: ok(box.get(path))["phase"] != "running")


def tail(box, **params):
    logs = ok(box.get("/logs", params=params))
    return [line["text"] for line in logs["lines"]], logs["truncated"]


def test_logs_are_the_last_lines_of_background_commands_even_when_stopped(box):
    assert tail(box) == ([], False)
    finish(box, "seq 30000")
    finish(box, r"printf 'é\r\n\n'; sleep 0.05; printf unended >&2")
    box.out("echo waited for")
    assert tail(box, tail=5) == (["29999", "30000", "é", "", "unended"], True)
    assert tail(box, tail=0) == ([], True)
    assert len(tail(box)[0]) == 100
    assert ok(box.get("/logs"))["lines"][-1]["source"] == "stderr"
    assert expect_error(box.get("/logs", params={"tail": -1}), 400)["field"] == "tail"
    box.do("stop")
    assert tail(box, tail=10_000)[0][:-3] == [str(number) for number in range(20004, 30001)]
    assert box.info()["state"] == "stopped"


def test_a_tail_reaches_past_long_lines(box):
    finish(box, "for n in 1 2 3; do head -c 50000 /dev/zero | tr '\\0' $n; echo; done")
    assert tail(box) == ([digit * 50000 for digit in "123"], False)


def test_a_tail_reaches_the_end_of_many_small_writes(box):
    finish(box, ["python3", "-uc", "import time\nfor n in range(1500): print(n); time.sleep(0.0003)"])
    assert tail(box, tail=1) == (["1499"], True)


def test_following_gives_each_line_once_until_the_sandbox_stops(box):
    box.spawn("echo old; printf half; until [ -e go ]; do sleep 0.02; done; echo way; sleep 600")
    until(lambda: tail(box)[0] == ["old", "half"])
    with box.stream("GET", "/logs", params={"follow": True}) as response:
        events = sse_events(response)
        assert next(events)[1]["text"] == "old"
        box.write("go", b"")
        assert next(events)[1]["text"] == "halfway"
        box.spawn("seq 30000; printf last")
        assert [next(events)[1]["text"] for _ in range(30001)] == [*map(str, range(1, 30001)), "last"]
        box.do("stop")
        assert [name for name, _, _ in events] == ["end"]


def test_logs_and_metrics_are_the_owners_alone_and_not_activity(new_tenant):
    box = new_tenant().create()
    before = box.info()["last_activity_at"]
    other = new_tenant()
    for route in "/logs", "/metrics":
        ok(box.get(route))
        expect_error(other.get(box.path + route), 404, "sandbox_not_found")
    assert box.info()["last_activity_at"] == before


def test_metrics_show_what_a_sandbox_uses(start_server):
    box = start_server(metrics_interval=0.1).client().create(cpu=1, memory_mb=256, auto_resume=True)
    idle = ok(box.get("/metrics"))
    assert (idle["limits"]["cpu"], idle["limits"]["memory_bytes"]) == (1, 256 << 20)
    box.out("head -c 20M /dev/zero > file; sync file")
    began = time.time()
    box.spawn(["python3", "-c", "held = b'x' * (64 << 20)\nwhile True: pass"])

    def busy(sample):
        return sample["memory_bytes"] > 64 << 20 and 1 < sample["cpu_percent"] <= 100

    now = until(lambda: busy(sample := ok(box.get("/metrics"))["current"]) and sample)
    assert now["disk_bytes"] >= idle["current"]["disk_bytes"] + (19 << 20)
    assert now["tasks"] > idle["current"]["tasks"]
    until(lambda: any(map(busy, ok(box.get("/metrics", params={"start": began}))["samples"])))
    assert not any(map(busy, ok(box.get("/metrics", params={"end": began}))["samples"]))
    expect_error(box.get("/metrics", params={"start": 2, "end": 1}), 400)

    box.do("stop")
    stopped = ok(box.get("/metrics"))
    assert stopped["current"]["memory_bytes"] == 0 and any(map(busy, stopped["samples"]))
    assert box.info()["state"] == "stopped"


def test_usage_checks_the_quota_and_says_what_to_do(api, new_tenant):
    tenant = new_tenant(org="acme")
    fresh = ok(tenant.get("/v1/usage"))
    assert (fresh["status"], fresh["next_steps"]) == ("ok", [])
    tenant.create(tier="persistent", external={"project_id": "p"}).do("stop")
    usage = ok(tenant.get("/v1/usage"))
    assert (usage["status"], usage["sandboxes"]["stopped"], usage["cpu"]) == ("exhausted", 1, 0)
    assert usage["by_external_project"] == {"p": 1}
    assert [list(check.values()) for check in usage["checks"][2:]] == [
        ["persistent_sandboxes", "exhausted", 1, 1, 0],
        ["persistent_disk_gb", "ok", 5, 20, 15],
    ]
    [step] = usage["next_steps"]
    assert step["reason"] == "persistent_sandboxes" and "stopped" in step["message"]
    assert ok(api.get("/v1/usage", params=usage["owner"])) == usage
    expect_error(new_tenant().get("/v1/usage", params=usage["owner"]), 403)
    assert {check["limit"] for check in ok(api.get("/v1/usage"))["checks"]} == {None}


def test_prometheus_metrics_are_the_operators_and_take_no_label_from_a_caller(server, api, new_tenant, box):
    expect_error(new_tenant().get("/metrics"), 403)
    expect_error(server.client(None).get("/metrics"), 401)
    box.out("true")
    api.get("/v1/made-up")
    api.get("/v1/sandboxes/made-up")
    api.request("PROPFIND", "/v1/sandboxes")
    text = api.get("/metrics").text
    values = {
        (sample.name, *sample.labels.values()): sample.value
        for family in text_string_to_metric_families(text)
        for sample in family.samples
    }
    assert values["sandlot_sandboxes", "running"] >= 1
    assert values["sandlot_events_total", "sandbox.exec"] >= 1
    assert values["sandlot_http_requests_total", "POST", "/v1/sandboxes/{id}/exec", "200"] >= 1
    assert values["process_resident_memory_bytes",] > 0
    assert not any(word in text for word in ("made-up", "PROPFIND", box.id))
