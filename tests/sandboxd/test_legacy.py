import socket
import time
from concurrent.futures import ThreadPoolExecutor
from uuid import UUID

import pytest
from hypothesis import given
from hypothesis import strategies as st

from sandlot.api.vendors.sandboxd.formats import format_id, parse_id
from tests.sandboxd.client import UNKNOWN, Sandbox, legacy_error
from tests.support.client import ok
from tests.support.waiting import until


@given(st.uuids())
def test_ids_are_the_same_bits(id):
    assert parse_id(format_id(id)) == parse_id(format_id(id).lower()) == id


def test_ulid_of_the_specification():
    assert parse_id(UNKNOWN) == UUID("01563e3a-b5d3-d676-4c61-efb99302bd5b")


def test_empty_create_has_the_defaults_on_a_warm_machine(api, sandboxd):
    hits = until(lambda: (pool := ok(api.get("/v1/pools"))[0])["ready"] and pool)["hits"]
    response = sandboxd.post("/sandbox")
    row = response.json()
    assert response.status_code == 201
    assert ok(api.get("/v1/pools"))[0]["hits"] == hits + 1
    defaults = {
        "status": "running",
        "ports": [],
        "visibility": "public",
        "external_user_id": "local",
        "external_project_id": "",
        "keepalive_until": 0,
        "stopped_at": 0,
        "memory_high": "4G",
        "idle_policy": "sleep",
    }
    assert row.items() >= defaults.items()
    assert "warnings" not in row
    assert isinstance(row["last_active_at"], int)
    assert abs(row["last_active_at"] - time.time()) < 120
    sandbox = Sandbox(sandboxd, row)
    assert sandbox.out(
        'pwd; echo "$HOME" ~user; ls workspace; touch workspace/app/mine; sudo sh -c "echo ~"'
    ).split() == [
        *["/home/sandbox"] * 3,
        *("app", "/root"),
    ]
    assert sandbox.native.read("~/workspace/app/mine") == b""
    info = sandbox.native.info()
    assert (info["tier"], info["auto_stop_minutes"], info["memory_mb"]) == ("persistent", 35, 10240)


def test_create_takes_its_fields_and_rows_are_found(sandboxd):
    external = {"user_id": "ann", "project_id": "site", "workspace_id": "w"}
    first = sandboxd.create(
        id=UNKNOWN,
        ports=[80, 65535, 80],
        env={"KEY": "a=b c"},
        external=external,
        visibility="private",
        idle_policy="always_on",
        template="base",
    )
    second = sandboxd.create(external={"user_id": "ann"})
    assert first.out("echo $KEY") == "a=b c\n"
    shown = first.row()
    assert shown.items() >= shown["row"].items()
    fields = "id", "ports", "visibility", "idle_policy", "external_project_id", "external_workspace_id"
    assert [shown[name] for name in fields] == [UNKNOWN, [80, 65535], "private", "always_on", "site", "w"]
    assert shown["live_state"]["State"]["Running"]
    assert shown["runtime"].keys() == {"runtimed", "preview", "active_task"}
    assert "a=b c" not in str(shown)
    assert first.native.info()["auto_stop_minutes"] == 0
    legacy_error(sandboxd.post("/sandbox", json={"id": UNKNOWN}), 409)

    assert sandboxd.ids()[:2] == sandboxd.ids(external_user_id="ann") == [second.id, first.id]
    assert sandboxd.ids(external_user_id="ann", external_project_id="site") == [first.id]
    assert sandboxd.ids(external_user_id="bob") == []


@pytest.mark.parametrize(
    ("body", "said"),
    [
        ({"id": "box-1"}, "id must be a ULID"),
        ({"id": "8" + UNKNOWN[1:]}, "id must be a ULID"),
        ({"ports": [0]}, "port"),
        ({"ports": [65536]}, "port"),
        ({"ports": ["80"]}, "ports"),
        *(({"env": env}, "env") for env in ({"": "a"}, {"A=": "a"}, {"A\n": "a"}, {"A": "a\nb"})),
        *(({"template": name}, "template") for name in ("Upper", "a" * 65, "../x", "missing")),
        ({"template": "base", "template_path": "/templates/base.img"}, "not both"),
        *(({"template_path": it}, "template_path") for it in ("/etc/passwd", "/templates/../x.img", "x.img")),
        *(({"external": {"user_id": text}}, "user_id") for text in ("a,b", "a\tb", "a" * 257)),
        ({"external": {"project_id": "a,b"}}, "project_id"),
        ({"visibility": "secret"}, "visibility"),
        ({"idle_policy": "never"}, "idle_policy"),
        *(({"memory_high": size}, "memory_high") for size in ("lots", "0", "1K", "11G")),
        *(({"git_remote_url": it}, "git_remote_url") for it in ("http://a.test/b", "https://me:pw@a.test/b")),
        ({"cpus": 2}, "cpus"),
    ],
)
def test_bad_create_is_a_400_and_records_nothing(sandboxd, body, said):
    before = sandboxd.ids()
    assert said in legacy_error(sandboxd.post("/sandbox", json=body), 400)
    assert sandboxd.ids() == before


def test_memory_high_that_is_asked_for_is_a_throttle_and_never_a_kill(sandboxd):
    unified = sandboxd.create().out("cat /sys/fs/cgroup/memory.high 2>/dev/null || :")
    sandbox = sandboxd.create(memory_high="128M")
    assert (sandbox.created["memory_high"], sandbox.created["memory_high_enforced"]) == (
        "128M",
        bool(unified),
    )
    assert sandbox.native.info()["memory_mb"] > 1024
    if unified:
        assert "warnings" not in sandbox.created
        asked = sandbox.out("cat /sys/fs/cgroup/memory.high")
        assert unified == "max\n"
        assert 0 <= (int(asked) >> 20) - 128 <= 16  # the agent's headroom
    else:
        [warning] = sandbox.created["warnings"]
        assert "memory_high 128M is not enforced" in warning
        assert sandbox.out("""python3 -c 'print(len(b"x" * (160 << 20)) >> 20)'""") == "160\n"


def test_exec(sandbox):
    def run(*cmd, **more):
        return sandbox.legacy.post("/exec", json={"cmd": cmd, **more})

    noisy = "sh", "-c", "cat; printf 'é private'; printf err >&2; exit 3"
    assert ok(run(*noisy)) == {"stdout": "é private", "stderr": "err", "exit_code": 3}
    assert [event["program"] for event in sandbox.audit("sandbox.exec")] == ["sh"]
    assert "private" not in str(sandbox.audit("sandbox.exec"))
    assert ok(run("missing"))["exit_code"] == 127

    streamed = run(*noisy, stream=True)
    assert streamed.text == "é private\n---stderr---\nerr\nexit_code: 3\n"
    assert streamed.headers["content-type"].startswith("text/plain")
    assert streamed.headers["transfer-encoding"] == "chunked"
    assert run("echo", "a", stream=True).text == "a\nexit_code: 0\n"
    assert run("missing", stream=True).text.endswith("\nexit_code: 127\n")

    for response in run(), sandbox.legacy.post("/exec"):
        assert "cmd" in legacy_error(response, 400)
    with ThreadPoolExecutor(1) as pool:
        cut = pool.submit(run, "sh", "-c", "touch begun; sleep 600")
        until(lambda: sandbox.out("ls").startswith("begun"))
        sandbox.v1.do("stop")
        legacy_error(cut.result(), 500)
    legacy_error(run("true"), 409)
    assert sandbox.row()["status"] == "stopped"


def test_stdout_is_streamed_as_it_comes(sandbox):
    body = {"cmd": ["sh", "-c", "echo one; until [ -e go ]; do sleep 0.02; done"], "stream": True}
    with sandbox.legacy.stream("POST", "/exec", json=body) as response:
        lines = response.iter_lines()
        assert next(lines) == "one"
        sandbox.put("go", "")
        assert list(lines) == ["exit_code: 0"]


def test_exec_and_keepalive_prevent_the_idle_stop_and_polling_does_not(sandbox):
    until_then = int(time.time()) + 10**6
    answer = sandbox.legacy.do("keepalive", until=until_then)
    assert answer == {"id": sandbox.id, "keepalive_until": sandbox.row()["keepalive_until"]}
    assert abs(answer["keepalive_until"] - time.time() - 86400) < 120
    for body in {}, {"until": 5}, {"until": "soon"}:
        legacy_error(sandbox.legacy.post("/keepalive", json=body), 400)

    ok(sandbox.native.patch(json={"auto_stop_minutes": 0.01}))
    time.sleep(1)
    before = sandbox.row()
    assert before["status"] == "running"
    with sandbox.legacy.stream("POST", "/exec", json={"cmd": ["sleep", "2"], "stream": True}) as response:
        until(lambda: sandbox.legacy.post("/keepalive", json={"until": int(time.time()) + 1}).is_success)
        assert response.read() == b"exit_code: 0\n"
    row = until(lambda: (row := sandbox.row())["status"] == "stopped" and row)
    assert row["stopped_at"] >= row["last_active_at"] >= before["last_active_at"] + 2

    woken = sandbox.wake()
    assert woken == {"id": sandbox.id, "status": "running", "wake_duration_ms": woken["wake_duration_ms"]}


def test_delete_keeps_the_workspace_for_its_user_and_purge_does_not(sandboxd):
    ann = {"id": UNKNOWN, "external": {"user_id": "ann"}}
    sandbox = sandboxd.create(**ann)
    sandbox.put("work", "mine")
    assert sandbox.legacy.delete().status_code == 204
    legacy_error(sandbox.legacy.get(), 404)
    assert sandbox.id not in sandboxd.ids()

    other = sandboxd.post("/sandbox", json={"id": UNKNOWN, "external": {"user_id": "bob"}})
    assert other.status_code == 409
    assert other.json() == {"error": "workspace_owner_mismatch", "expected_external_user_id": "ann"}
    assert sandboxd.create(**ann).out("cat ~/work") == "mine"

    purged = sandbox.legacy.do("purge")
    assert purged["purged"] is True
    assert purged["freed_bytes"] == sandbox.audit("sandbox.purge")[-1]["freed_bytes"] > 0
    assert sandboxd.create(id=UNKNOWN).out("ls") == "workspace\n"


def test_unknown_id(sandboxd):
    path = f"/sandbox/{UNKNOWN}"
    legacy_error(sandboxd.get(path), 404)
    legacy_error(sandboxd.get("/sandbox/nonsense"), 404)
    legacy_error(sandboxd.delete(path), 404)
    legacy_error(sandboxd.post(f"{path}/keepalive", json={"until": 2**33}), 404)
    legacy_error(sandboxd.post(f"{path}/claim", json={"external_user_id": "a"}), 404)
    assert legacy_error(sandboxd.post(f"/wake/{UNKNOWN}"), 404) == "not_found"
    assert ok(sandboxd.post(f"{path}/purge")) == {"purged": True, "freed_bytes": 0}


def test_claim_and_purges_by_owner(api, sandboxd):
    claimed = sandboxd.create(external={"user_id": "guest", "project_id": "p/1", "workspace_id": "w"})
    deleted, other = (sandboxd.create(external={"user_id": "ann", "project_id": it}) for it in ("p/1", "p2"))
    for body in {}, {"external_user_id": ""}, {"external_user_id": "a,b"}:
        legacy_error(claimed.legacy.post("/claim", json=body), 400)
    answer = claimed.legacy.do(
        "claim", external_user_id="ann", external_project_id="", external_workspace_id="x"
    )
    assert answer == {"id": claimed.id, "external_user_id": "ann", "claimed": True}
    assert (claimed.row()["external_project_id"], claimed.row()["external_workspace_id"]) == ("p/1", "x")
    assert claimed.audit("sandbox.claim") == [
        {"prior_external_user_id": "guest", "new_external_user_id": "ann"}
    ]

    ok(deleted.legacy.delete())
    assert ok(sandboxd.post("/external-users/guest/purge")) == {"purged_count": 0, "freed_bytes": 0}
    by_project = ok(sandboxd.post("/external-projects/p%2F1/purge"))
    assert by_project["purged_count"] == 2
    assert by_project["freed_bytes"] == sum(
        it.audit("sandbox.purge")[0]["freed_bytes"] for it in (claimed, deleted)
    )
    assert sandboxd.ids(external_user_id="ann") == [other.id]
    assert ok(sandboxd.post("/external-users/ann/purge"))["purged_count"] == 1
    for kind in "user", "project":
        assert api.events(type=f"external_{kind}.purge")


def test_failed_sandbox_shows_why_and_can_be_deleted(api, sandboxd):
    with socket.socket() as deaf:  # a registry that refuses, so the sandbox never gets a disk
        deaf.bind(("127.0.0.1", 0))
        box = api.create(wait=False, image=f"127.0.0.1:{deaf.getsockname()[1]}/ghost")
        why = box.wait_for_state("failed")["diagnostic"]["message"]
    sandbox = Sandbox(sandboxd, {"id": format_id(UUID(box.id[3:]))})
    assert (sandbox.row()["status"], sandbox.row()["error_message"]) == ("error", why)
    legacy_error(sandboxd.post(f"/wake/{sandbox.id}"), 503)
    assert sandbox.legacy.delete().status_code == 204


def test_sandboxes_are_shared_with_the_native_api(api, sandboxd, sandbox, box):
    theirs = Sandbox(sandboxd, {"id": format_id(UUID(box.id[3:]))})
    assert theirs.id in sandboxd.ids()
    assert theirs.out("pwd") == "/workspace\n"
    theirs.put("a", "b")
    box.do("pause")
    assert theirs.row()["status"] == theirs.v1.info()["status"] == "stopped"
    theirs.wake()
    theirs.v1.do("stop")
    assert theirs.v1.get("/files/content?path=a").text == "b"
    ok(theirs.v1.delete())
    assert box.get().status_code == 404

    assert sandbox.native.id in api.ids()
    assert sandbox.native.out("pwd") == "/home/sandbox\n"
    assert sandbox.native.do("pause")["state"] == "paused"
    ok(sandbox.native.delete())
    legacy_error(sandbox.legacy.get(), 404)
