"""Provisioning scripts, and creates that run them in the background."""

import signal
import time
from concurrent.futures import ThreadPoolExecutor

import pytest

from sandlot.server.shutdown import STOP_SANDBOXES_SIGNAL
from tests.support import host
from tests.support.client import Box, expect_error, ok
from tests.support.waiting import until

SECRET = "s3cret-vALUE-0f-a-credential"


def steps(box):
    events = box.client.events(sandbox=box.id, type="provisioning.*")
    return [(each["type"].partition(".")[2], each["data"].get("step")) for each in events]


def stalled(client, **body):
    """A sandbox that is running its second script. The first has finished."""
    box = client.create(scripts=["echo first; touch first", "sleep 600"], **body)
    until(lambda: len(steps(box)) == 2)
    return box


def logs(box):
    response = box.get("/logs")
    assert response.status_code == 200, response.text
    return response.text


def test_scripts_run_in_order_in_the_background(new_tenant):
    tenant = new_tenant()
    ok(tenant.post("/v1/credentials", json={"name": "token", "value": SECRET, "variable": "TOKEN"}))
    scripts = [
        'echo "$TOKEN $PWD $USER" >seen; sleep 600 & echo "one""done"',
        {"command": 'echo "$0 $PWD $USER" >>/workspace/seen', "shell": "sh", "user": "root", "cwd": "/tmp"},
    ]
    response = tenant.post("/v1/sandboxes", json={"scripts": scripts, "credential_catalog": ["token"]})
    box = Box(tenant, ok(response))
    assert (response.status_code, box.created["state"]) == (202, "creating")
    assert box.out("cat seen") == f"{SECRET} /workspace user\nsh /tmp root\n"  # a command waits for it
    assert box.out("pgrep -c sleep") == "1\n"
    assert steps(box) == [("step", "credentials"), *[("step", "script")] * 2, ("completed", None)]
    assert "onedone" in logs(box)
    shown = box.info()["provisioning"]
    assert (shown["scripts"], shown["timeout_seconds"]) == (2, 600)

    box.do("stop")
    box.do("start")
    assert box.out("wc -l <seen") == "2\n"


def test_wait_decides_when_the_response_comes(api):
    response = api.post("/v1/sandboxes", json={"scripts": ["true"], "wait": True})
    assert (response.status_code, response.json()["state"]) == (201, "running")
    box = api.create(wait=False, disk_gb=0.1)
    assert box.created["state"] == "creating"
    assert box.out("echo up") == "up\n"
    assert (
        api.create(wait=False, user="ghost", workdir="/new").wait_for_state("failed")["reason"]
        == "unknown_user"
    )


def test_failure_says_which_step_and_what_it_wrote_and_can_be_looked_into(server, new_tenant):
    tenant = new_tenant()
    ok(tenant.post("/v1/credentials", json={"name": "token", "value": SECRET, "variable": "TOKEN"}))
    scripts = ["touch kept", 'seq 5000; echo "bad $TOKEN and $KEY" >&2; exit 3', "touch never"]
    box = tenant.create(scripts=scripts, credential_catalog=["token"], env={"KEY": "private-in-env"})
    why = box.wait_for_state("failed")["diagnostic"]
    assert why["reason"] == "script_failed"
    assert why["message"].startswith("Running script 2 of 3 failed: it ended with exit code 3.")
    assert why["message"].endswith("4999\n5000\nbad *** and ***")
    assert len(why["message"]) < 1200
    assert steps(box)[-1] == ("failed", "script")
    assert SECRET not in f"{tenant.events()}{server.log()}"

    assert "5000" in logs(box)
    expect_error(box.post("/exec", json={"argv": ["true"]}), 409, "sandbox_not_running")
    assert box.do("stop")["diagnostic"] == why
    assert box.do("start")["diagnostic"] is None
    assert box.out("ls; echo $TOKEN") == f"kept\n{SECRET}\n"


def test_failure_is_returned_to_a_waiting_caller_and_to_a_retry(api):
    def post():
        body = {"scripts": ["echo no; false"], "wait": True}
        return api.post("/v1/sandboxes", json=body, headers={"Idempotency-Key": "fails"})

    first, second = (expect_error(post(), 502, "script_failed") for _ in range(2))
    assert (first["sandbox_id"], first["message"]) == (second["sandbox_id"], second["message"])
    assert api.ids(state="failed") == [first["sandbox_id"]]


def test_time_limits(api):
    whole = api.create(scripts=["sleep 600"], provisioning_timeout_seconds=0.2)
    own = api.create(scripts=[{"command": "sleep 600", "timeout_seconds": 0.2}])
    for box in whole, own:
        why = box.wait_for_state("failed")["diagnostic"]
        assert (why["reason"], "script 1 of 1" in why["message"]) == ("provisioning_timeout", True)


def test_provisioning_is_activity(api):
    box = api.create(scripts=["sleep 0.8"], auto_stop_minutes=0.01, wait=True)
    assert box.created["state"] == "running"
    assert box.wait_for_state("stopped")["reason"] == "idle"
    assert steps(box)[-1] == ("completed", None)


def test_retries_make_one_sandbox_and_do_not_wait_for_it(api):
    def post(**more):
        body = {"scripts": ["sleep 600"], **more}
        return api.post("/v1/sandboxes", json=body, headers={"Idempotency-Key": "slow"}, timeout=30)

    with ThreadPoolExecutor(8) as pool:
        responses = list(pool.map(lambda _: post(), range(8)))
    assert len({(each.status_code, each.json()["id"]) for each in responses}) == 1
    assert responses[0].status_code == 202
    expect_error(post(cpu=0.5), 409, "idempotency_conflict")


def test_stop_delete_and_deadline_cut_a_script_short(api):
    stopped, deleted = stalled(api), stalled(api)
    doomed = api.create(scripts=["sleep 600"], hard_ttl_seconds=0.5)
    info = stopped.do("stop")
    assert (info["state"], info["diagnostic"]["reason"]) == ("failed", "interrupted")
    assert steps(stopped)[-1] == ("failed", "script")
    stopped.do("start")
    assert stopped.exec("ls; pgrep sleep")["stdout"] == "first\n"
    ok(deleted.delete())
    expect_error(deleted.get(), 404)
    until(lambda: doomed.get().status_code == 404)


def test_waiting_caller_is_told_of_a_delete(api):
    with ThreadPoolExecutor(1) as pool:
        body = {"name": "awaited", "scripts": ["sleep 600"], "wait": True}
        waiting = pool.submit(api.post, "/v1/sandboxes", json=body)
        until(lambda: api.delete("/v1/sandboxes/awaited").is_success)
        expect_error(waiting.result(), 409, "interrupted")


def test_kept_disk_is_also_provisioned_in_the_background(api):
    box = api.create()
    box.write("work", b"mine")
    ok(box.delete(params={"keep_disk": True}))
    assert api.create(id=box.id, scripts=["cat work; false"]).created["state"] == "creating"
    assert box.wait_for_state("failed")["diagnostic"]["message"].endswith("mine")
    box.do("start")
    assert box.read("work") == b"mine"


def test_bad_provisioning_is_refused_by_its_field(api):
    url = "https://git.test/a.git"
    for field, body in [
        ("scripts.0.command", {"scripts": [""]}),
        ("scripts.1.command", {"scripts": ["true", "a\0"]}),
        ("scripts.0.timeout_seconds", {"scripts": [{"command": "true", "timeout_seconds": -1}]}),
        ("scripts.0.comand", {"scripts": [{"comand": "true"}]}),
        ("scripts", {"scripts": ["true"] * 65}),
        ("provisioning_timeout_seconds", {"provisioning_timeout_seconds": 10**6}),
        ("repositories.1.destination", {"repositories": [url, "https://other.test/a"]}),
        *(
            ("repositories.0.url", {"repositories": [bad]})
            for bad in (
                *("", "ext::sh -c true", "fd::3", "--upload-pack=true", "ssh://-oProxyCommand=true/a", "a/b"),
                *("git@-oFoo:a", "git@git.test:-a", f"{url}\nhost=b", f"https://{SECRET}@git.test/a"),
                *(f"ssh://me:{SECRET}@git.test/a", f"{url}?token={SECRET}"),
            )
        ),
        *(
            (f"repositories.0.{name}", {"repositories": [{"url": url, name: value, **more}]})
            for name, value, more in [
                ("branch", "--upload-pack=true", {}),
                ("branch", "a b", {}),
                ("tag", "v1", {"branch": "main"}),
                ("commit", "-b", {}),
                ("commit", "abcdef1", {"depth": 1}),
                ("depth", -1, {}),
                ("sparse_paths", ["../a"], {}),
                ("destination", "a\0", {}),
                ("credential", "none", {}),
            ]
        ),
    ]:
        error = expect_error(api.post("/v1/sandboxes", json=body), 400)
        assert (error["field"], SECRET in error["message"]) == (field, False), body


@pytest.mark.slow
@pytest.mark.parametrize("number", [signal.SIGTERM, signal.SIGKILL])
def test_server_exit_fails_the_create_and_keeps_what_it_wrote(start_server, number):
    server = start_server()
    api = server.client()
    box = stalled(api)
    server.end(number)
    server.start()
    assert (box.info()["state"], box.info()["reason"]) == ("failed", "interrupted")
    assert "first" in logs(box)
    box.do("start")
    assert box.exec("ls; pgrep sleep")["stdout"] == "first\n"


@pytest.mark.slow
def test_crash_undoes_an_unacknowledged_create(start_server):
    server = start_server()
    api = server.client()
    with ThreadPoolExecutor(1) as pool:
        pool.submit(server.client().create, scripts=["sleep 600"], wait=True)
        until(lambda: api.events(type="provisioning.step"))
        server.restart()
    assert api.ids() == []
    assert len(api.events(type="sandbox.create-failed")) == 1


@pytest.mark.slow
def test_shutdown_that_stops_sandboxes_does_not_wait_for_a_script(start_server):
    server = start_server()
    box = stalled(server.client())
    assert server.end(STOP_SANDBOXES_SIGNAL) == 0
    assert host.leaked_resources(server.data_dir) == {}
    server.start()
    assert box.info()["state"] == "failed"


@pytest.mark.slow
def test_credential_that_expired_while_the_server_was_down_is_withdrawn(start_server):
    server = start_server()
    api = server.client()
    ok(api.post("/v1/credentials", json={"name": "key", "value": SECRET, "file": {"path": "key"}}))
    box = api.create(credential_catalog=["key"])
    until(lambda: api.patch("/v1/credentials/key", json={"expires_at": time.time() + 0.5}).is_success)
    server.restart()
    until(lambda: box.exec("cat key")["exit_code"] == 1)
