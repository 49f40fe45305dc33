"""The control plane."""

import json
import time
from concurrent.futures import ThreadPoolExecutor
from datetime import datetime
from functools import partial

import pytest

from tests.e2b.protocol import Sandbox, expect_error, shell
from tests.support.client import ok
from tests.support.waiting import until

BOOT = "/proc/sys/kernel/random/boot_id"


def left(sandbox):
    return datetime.fromisoformat(sandbox.info()["endAt"]).timestamp() - time.time()


def test_retry_with_an_idempotency_key_gets_the_first_response(sandbox):
    requests = [
        (f"{sandbox.path}/fork", {}),
        (f"{sandbox.path}/snapshots", {}),
        ("/v3/templates", {"name": "once"}),
        ("/secrets", {"name": "once", "value": "secret"}),
    ]
    for path, body in requests:
        post = partial(sandbox.client.post, path, json=body, headers={"Idempotency-Key": path})
        with ThreadPoolExecutor() as pool:
            first, second = (call.result() for call in [pool.submit(post), pool.submit(post)])
        assert first.is_success, first.text
        assert (second.status_code, second.json()) == (first.status_code, first.json())
    reused = sandbox.client.post(
        "/secrets", json={"name": "b", "value": "c"}, headers={"Idempotency-Key": path}
    )
    assert "another request" in expect_error(reused, 409)
    assert len(sandbox.client.get("/v2/sandboxes").json()) == 2


def test_defaults_and_a_retried_create(server, tenant):
    first, again = (tenant.post("/v2/sandboxes", headers={"Idempotency-Key": "k"}) for _ in range(2))
    assert (first.status_code, first.json()) == (201, again.json())
    sandbox = Sandbox(server, tenant, first.json())
    info = sandbox.info()
    assert info.items() >= first.json().items()
    assert (info["templateID"], info["state"], info["envdVersion"]) == ("base", "running", "0.6.13")
    assert info["lifecycle"] == {"autoResume": False, "onTimeout": "kill"}
    assert info["network"] == {"allowPublicTraffic": True, "exposeLocalhostPorts": True}
    assert 200 < left(sandbox) <= 300
    assert tenant.delete(sandbox.path).status_code == 204
    expect_error(tenant.delete(sandbox.path), 404)
    for answer in sandbox.envd.get("/health"), sandbox.read("a"), sandbox.process("List"):
        assert "was not found" in expect_error(answer, 502)


def test_unsupported_options_are_refused(tenant):
    for body, status, words in [
        ({"templateID": "absent"}, 404, "absent"),
        ({"timeOut": 5}, 400, "timeout"),
        ({"timeout": -1}, 400, "timeout"),
        ({"iam": {"tokens": {"a": {}}}}, 400, "iam"),
        ({"autoResume": {"enabled": True}}, 400, "autoPause"),
        ({"network": {"egressProxy": {"address": "proxy.test:1080"}}}, 400, "egressProxy"),
        ({"network": {"httpsPorts": [443]}}, 400, "httpsPorts"),
        ({"network": {"allowOut": ["not a host"]}}, 400, "not a host"),
        (
            {
                "network": {
                    "rules": {"a.test": [{"transform": {"headers": {"A": "${e2b.identity.tokens.a}"}}}]}
                }
            },
            400,
            "placeholder",
        ),
        (
            {"network": {"rules": {"a.test": [{"transform": {"headers": {"A": "${e2b.secrets.none}"}}}]}}},
            400,
            "no such",
        ),
    ]:
        answer = tenant.post("/v2/sandboxes", json=body)
        assert words in expect_error(answer, status)
        assert answer.headers["should-retry"] == "false"
    assert tenant.ids() == []


def test_listing(tenant, create):
    ids = [create(metadata={"n": str(n), "a b": "c&d"}).id for n in range(3)]
    ok(tenant.post(f"/sandboxes/{ids[1]}/pause"))

    def pages(**params):
        answer = tenant.get("/v2/sandboxes", params=params)
        token = answer.headers.get("x-next-token")
        return [
            [it["sandboxID"] for it in ok(answer)],
            *(pages(**params | {"nextToken": token}) if token else []),
        ]

    assert pages(limit=1) == [[id] for id in reversed(ids)]
    assert pages(limit=2, order="asc", template="base") == [ids[:2], ids[2:]]
    assert pages(state="paused") == pages(metadata="n=1&a%2520b=c%2526d") == [[ids[1]]]
    assert pages(template="other") == [[]]
    assert pages(startedAfter=ok(tenant.get(f"/sandboxes/{ids[1]}"))["startedAt"]) == [ids[:0:-1]]
    assert [it["sandboxID"] for it in ok(tenant.get("/sandboxes"))] == [ids[2], ids[0]]
    for params in {"state": "gone"}, {"nextToken": "x"}, {"limit": 101}, {"metadata": "a"}:
        assert next(iter(params)) in expect_error(tenant.get("/v2/sandboxes", params=params), 400)


def test_only_set_timeout_shortens_the_deadline(sandbox):
    assert sandbox.do("connect", timeout=10).status_code == 200
    assert sandbox.do("refreshes", duration=10).status_code == 204
    assert left(sandbox) > 200
    ok(sandbox.do("connect", timeout=1000))
    assert left(sandbox) > 900
    assert sandbox.do("timeout", timeout=0).status_code == 204
    until(lambda: sandbox.client.get(sandbox.path).status_code == 404)


def test_a_pause_has_no_deadline_and_any_resume_brings_one_back(sandbox):
    def deadline():
        return ok(sandbox.client.get(sandbox.native))["deadline"]

    boot = sandbox.read(BOOT).text
    assert sandbox.do("pause", requireHealthyGuest=True).status_code == 204
    assert (deadline(), sandbox.info()["pauseMode"]) == (None, "full")
    expect_error(sandbox.do("pause"), 409)
    expect_error(sandbox.do("timeout", timeout=0), 404)
    expect_error(sandbox.envd.get("/health"), 502)
    assert sandbox.do("connect", timeout=100).status_code == 201
    assert 0 < left(sandbox) <= 100
    assert sandbox.read(BOOT).text == boot
    expect_error(sandbox.do("resume"), 409)

    ok(sandbox.do("pause", memory=False))
    assert sandbox.info()["pauseMode"] == "filesystem"
    ok(sandbox.client.post(f"{sandbox.native}/start"))
    assert deadline()
    assert sandbox.read(BOOT).text != boot


@pytest.mark.parametrize("memory", [True, False])
def test_a_timeout_can_pause(create, memory):
    sandbox = create(autoPause=True, autoPauseMemory=memory, autoResume={"enabled": memory})
    boot = sandbox.read(BOOT).text
    ok(sandbox.do("timeout", timeout=0))
    until(lambda: sandbox.info()["state"] == "paused")
    expect_error(sandbox.envd.get("/health"), 502)
    if not memory:
        expect_error(sandbox.read(BOOT), 502)
        ok(sandbox.do("connect"))
    assert (sandbox.read(BOOT).text == boot) == memory
    assert left(sandbox) > 200


def test_a_native_sandbox_keeps_its_native_behaviour(server, tenant):
    box = tenant.create(name="native", hard_ttl_seconds=5000)
    deadline = box.info()["deadline"]
    sandbox = Sandbox(server, tenant, ok(tenant.post("/v2/sandboxes/native/connect")))
    assert sandbox.out("pwd") == "/workspace\n"
    assert [it["sandboxID"] for it in ok(tenant.get("/v2/sandboxes"))] == [sandbox.id]
    ok(sandbox.do("pause"))
    assert (box.info()["state"], box.info()["deadline"]) == ("paused", deadline)
    ok(tenant.delete(sandbox.path))
    assert tenant.ids() == []


def test_metrics_and_logs(shared):
    def get(path, **params):
        return ok(shared.client.get(path, params=params))

    metric = get(f"{shared.path}/metrics")[0]
    assert 0 < metric["memUsed"] < metric["memTotal"]
    assert get(f"{shared.path}/metrics", end=metric["timestampUnix"] - 1) == []
    shared.run(shell("echo one; echo two"))
    lines = [json.loads(it["line"])["message"] for it in get(f"{shared.path}/logs")["logs"]]
    assert lines == ["sandbox.created", "sandbox.started", "one", "two"]
    for params, expected in [
        ({"direction": "backward", "limit": 1}, ["two"]),
        ({"search": "one"}, ["one"]),
        ({"level": "warn"}, []),
        ({"cursor": 10**14}, []),
    ]:
        assert [it["message"] for it in get(f"/v2{shared.path}/logs", **params)["logs"]] == expected


def test_a_snapshots_name_moves_to_the_newest(tenant, sandbox, create):
    unnamed = ok(sandbox.do("snapshots"))
    for content in b"old", b"new":
        ok(sandbox.write("a", content))
        named = ok(sandbox.do("snapshots", name="team/state"))
    assert named == {"snapshotID": "team/state:default", "names": ["team/state:default"]}
    assert create(templateID="team/state").read("a").content == b"new"
    expect_error(sandbox.do("snapshots", memory=True), 400)
    ok(tenant.delete(sandbox.path))
    first = tenant.get("/snapshots", params={"sandboxID": sandbox.id, "limit": 1})
    rest = tenant.get("/snapshots", params={"nextToken": first.headers["x-next-token"]})
    assert ok(first) + ok(rest) == [named, unnamed]
    for name in "team%2Fstate:default", unnamed["snapshotID"]:
        assert tenant.delete(f"/templates/{name}").status_code == 204
        expect_error(tenant.delete(f"/templates/{name}"), 404)


def test_a_fork_is_like_its_source_with_a_token_and_timeout_of_its_own(server, tenant, create):
    source = create(autoPause=True, metadata={"a": "b"})
    ok(source.write("a", b"kept"))
    [made] = ok(source.do("fork", timeout=100))
    fork = Sandbox(server, tenant, made["sandbox"])
    assert fork.read("a").content == b"kept"
    assert fork.out("echo $E2B_SANDBOX_ID") == f"{fork.id}\n"
    assert fork.token != source.token
    assert 0 < left(fork) <= 100
    for name in "metadata", "lifecycle", "network":
        assert fork.info()[name] == source.info()[name]
    expect_error(source.do("fork", count=2), 429)


def test_a_volume_is_mounted_by_name(tenant, create):
    ok(tenant.post("/v1/volumes", json={"name": "data"}))
    mounts = [{"name": "data", "path": "/mnt/data"}]
    first = create(volumeMounts=mounts)
    first.out("echo kept > /mnt/data/a")
    assert ok(tenant.get("/v2/sandboxes"))[0]["volumeMounts"] == mounts
    ok(tenant.delete(first.path))
    second = create(volumeMounts=mounts)
    assert second.read("/mnt/data/a").text == "kept\n"
    ok(tenant.delete(second.path))
    ok(tenant.delete("/v1/volumes/data"))


def test_a_paused_sandbox_is_deleted_when_its_retention_ends(create):
    kept, running, doomed = create(), create(pausedRetentionSeconds=1), create(pausedRetentionSeconds=1)
    retention = f"{kept.path}/paused-retention"
    ok(kept.do("pause"))
    ok(kept.client.put(retention, json={"pausedRetentionSeconds": 3600}))
    assert datetime.fromisoformat(kept.info()["expiresAt"]).timestamp() > time.time() + 3000
    ok(kept.client.put(retention, json={"pausedRetentionSeconds": None}))
    assert (kept.info()["pausedRetentionSeconds"], kept.info()["expiresAt"]) == (None, None)
    for wrong in 0, -1, 10**12, "1":
        expect_error(kept.client.put(retention, json={"pausedRetentionSeconds": wrong}), 400)

    ok(doomed.do("pause"))
    until(lambda: doomed.client.get(doomed.path).status_code == 404)
    assert (running.info()["state"], running.info()["expiresAt"]) == ("running", None)


def test_a_size_is_chosen_at_a_create_or_a_resume(create):
    sandbox = create(cpuCount=1, memoryMB=64)
    fits = """python3 -c 'b"x" * 100_000_000' && echo yes || echo no"""
    assert (sandbox.created["memoryMB"], sandbox.out(fits)) == (64, "no\n")
    ok(sandbox.do("connect", memoryMB=64))
    expect_error(sandbox.do("connect", memoryMB=256), 409)

    ok(sandbox.do("pause"))
    expect_error(sandbox.do("connect", memoryMB=10**9), 400)
    assert (ok(sandbox.do("connect", memoryMB=256))["memoryMB"], sandbox.out(fits)) == (256, "yes\n")

    ok(sandbox.do("pause"))
    expect_error(sandbox.do("connect", memoryMB=64), 400)
    assert sandbox.info()["state"] == "paused"
    ok(sandbox.do("connect", memoryMB=64, memory=False))
    assert (sandbox.info()["memoryMB"], sandbox.out(fits)) == (64, "no\n")
