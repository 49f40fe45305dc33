"""Clones, over HTTPS from git's own server."""

import pytest

from tests.agents.test_tasks import equip, start
from tests.provisioning.git_host import GitHost
from tests.support.client import expect_error, ok
from tests.support.waiting import until

TOKEN = "t0ken $(with) 'every' \"quote\" %s\\n"
ODD = "a;$(touch${IFS}pwned)'b"


@pytest.fixture(scope="module")
def forge(net):
    forge = GitHost(net, "git.test", "me", TOKEN)
    forge.first = forge.commit("private/app.git", {"version": "1", "src/a": "", "docs/b": "", "-x/c": ""})
    forge.git("private/app.git", "tag", "v1")
    forge.commit("private/app.git", {"version": "2"})
    forge.git("private/app.git", "branch", ODD)
    forge.commit("private/app.git", {"version": "3"})
    return forge


@pytest.fixture
def tenant(new_tenant):
    tenant = new_tenant()
    ok(tenant.post("/v1/credentials", json={"name": "forge", "username": "me", "value": TOKEN}))
    return tenant


def app(forge, **more):
    return {"url": f"{forge.url}/private/app.git", "credential": "forge", **more}


def failure(tenant, repository, **body):
    box = tenant.create(repositories=[repository], **body)
    why = box.wait_for_state("failed")["diagnostic"]
    assert why["reason"] == "clone_failed"
    return why["message"]


def test_private_clone_leaves_no_trace_of_its_credential(server, tenant, forge):
    box = tenant.create(repositories=[app(forge)], scripts=["cp app/version seen"], wait=True)
    assert box.out("cat seen; git -C app rev-list --count HEAD; stat -c %U app/.git") == "33\nuser\n"
    assert box.exec("grep -rqs t0ken /workspace /home /tmp /dev/shm || env | grep t0ken")["exit_code"] == 1
    assert "credential" not in box.read("app/.git/config").decode()
    stored = b"".join(path.read_bytes() for path in server.data_dir.glob("sandlot.db*"))
    assert "t0ken" not in f"{stored}{box.info()}{tenant.events()}{box.get('/commands').text}{server.log()}"
    details = [event["data"]["detail"] for event in tenant.events(type="provisioning.step")]
    assert details == ["Cloning https://git.test/private/app.git", "Running script 1 of 1"]


@pytest.mark.slow
def test_what_to_check_out_and_where_stays_text(tenant, forge):
    repositories = [
        app(forge, destination="--bare $(x)", branch=ODD, depth=1),
        app(forge, destination="/srv/new/tagged", tag="v1"),
        app(forge, destination="~/pinned", commit=forge.first, depth=1, sparse_paths=["src", "-x"]),
        app(forge, destination="short", commit=forge.first[:8]),
    ]
    box = tenant.create(repositories=repositories, wait=True)
    look = "cat version; git rev-list --count HEAD; ls"
    assert box.out(look, cwd="--bare $(x)").split() == ["21", "-x", "docs", "src", "version"]
    assert box.out("git branch --show-current", cwd="--bare $(x)") == f"{ODD}\n"
    assert box.out(look, cwd="/home/user/pinned").split() == ["11", "-x", "src", "version"]
    assert box.out("cat /srv/new/tagged/version short/version; git -C short status -s") == "11"


@pytest.mark.slow
def test_submodules_get_the_credential_only_on_the_same_host(net, tenant, forge):
    other = GitHost(net, "other-git.test", "me", TOKEN)
    for name, url, host in ("near", "../near.git", forge), ("far", f"{other.url}/private/far.git", other):
        commit, top = host.commit(f"private/{name}.git", {"name": name}), f"private/top-{name}.git"
        forge.commit(top, {".gitmodules": f'[submodule "sub"]\npath = sub\nurl = {url}\n'})
        forge.git(top, "update-index", "--add", "--cacheinfo", f"160000,{commit},sub")
        forge.commit(top, {})
    near, far = (
        app(forge, url=f"{forge.url}/private/top-{it}.git", submodules=True) for it in ("near", "far")
    )
    assert tenant.create(repositories=[near], wait=True).read("top-near/sub/name") == b"near"
    assert "git submodule ended" in failure(tenant, far)
    assert set(other.site.requests) == {None}


@pytest.mark.slow
def test_missing_or_wrong_credential_and_unknown_branch_fail_at_once(tenant, forge):
    ok(tenant.post("/v1/credentials", json={"name": "wrong", "value": "guess"}))
    assert "terminal prompts disabled" in failure(tenant, app(forge, credential=""))
    assert "Authentication failed" in failure(tenant, app(forge, credential="wrong"))
    assert "nowhere not found" in failure(tenant, app(forge, branch="nowhere"))


def test_clone_is_under_the_network_policy(tenant, forge):
    before = len(forge.site.requests)
    assert "git.test" in failure(tenant, app(forge), network={"default": "deny"})
    assert until(lambda: tenant.events(type="network.refused"))[0]["data"]["host"] == "git.test"
    assert len(forge.site.requests) == before
    tenant.create(repositories=[app(forge)], network={"default": "deny", "allow": ["git.test"]}, wait=True)


def test_sandbox_with_no_git_reports_it(tenant, forge):
    box = tenant.create()
    box.out("rm /usr/bin/git", user="root")
    ok(box.delete(params={"keep_disk": True}))
    body = {"id": box.id, "repositories": [app(forge)], "wait": True}
    assert (
        "has no git" in expect_error(tenant.post("/v1/sandboxes", json=body), 502, "git_not_found")["message"]
    )


def test_a_task_pushes_with_a_credential_and_leaves_no_trace_of_it(server, tenant, forge):
    forge.git("private/work.git", "init", "-q", "--bare")
    box, url = equip(tenant.create()), f"{forge.url}/private/work.git"
    box.out("git config --global credential.helper store")
    assert not start(box, "echo new > file; finish", push={"url": url}).result()["push"]["ok"]
    task = start(box, "finish", push={"url": url, "credential": "forge"})
    assert task.result()["push"]["ok"], task.get()
    assert forge.git("private/work.git", "show", "main:file") == "new"
    assert box.exec("grep -rqs t0ken /workspace /home /tmp /dev/shm")["exit_code"] == 1
    assert "t0ken" not in f"{task.events()}{tenant.events()}{box.get('/commands').text}{server.log()}"
