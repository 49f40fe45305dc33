import asyncio
import gc
import os

import pytest

from sandlot.core.images.builtin_templates import BUILTINS, Builtin
from sandlot.model.builds import BuildRequest, Recipe
from sandlot.model.identity import Caller, Owner
from sandlot.model.requests import CreateRequest
from sandlot.model.templates import Step
from tests.support import host
from tests.support.client import expect_error, ok, sse_events
from tests.support.core import ROOT, open_core
from tests.support.registry import entry, folder, symlink, tar
from tests.support.waiting import eventually, until

RANDOM = {"run": "cat /proc/sys/kernel/random/uuid > /random"}


def build(client, name="tool", state="ready", **body):
    made = ok(client.post("/v1/templates", json={"name": name, "wait": state != "building", **body}))
    assert made["state"] == state, made
    return made


def path_of(build):
    return f"/v1/templates/{build['template_id']}/builds/{build['id']}"


def said(client, build, **params):
    return [entry["message"] for entry in ok(client.get(f"{path_of(build)}/logs", params=params))["entries"]]


def test_dockerfile_gives_files_defaults_and_a_warm_pool(tenant, small):
    files = tar(
        folder("src"), entry("src/a.txt", b"a"), symlink("src/link", "a.txt"), entry("run.sh", b"echo ran")
    )
    ok(tenant.put("/v1/build-contexts/ctx", content=files))
    dockerfile = f"""
        FROM {small}
        ARG WHO=nobody
        ENV PATH=/app/bin:$PATH GREETING="hello ${{WHO}}"
        WORKDIR /app
        COPY --chown=app src/ .
        COPY --chmod=755 *.sh bin/
        RUN sh bin/run.sh > out && \\
            echo $WHO >> out
        USER app
    """
    body = {"context": "ctx", "build_args": {"WHO": "you"}, "memory_mb": 96, "network": {"default": "deny"}}
    build(tenant, dockerfile=dockerfile, pool_size=1, **body)
    until(lambda: ok(tenant.get("/v1/templates/tool"))["pool"]["ready"])
    box = tenant.create(template="tool")
    assert ok(tenant.get("/v1/templates/tool"))["pool"]["hits"] == 1
    assert box.out("echo $PATH $GREETING $WHO $PWD $USER; cat out link") == (
        "/app/bin:/bin hello you /app app\nran\nyou\na"
    )
    assert box.out("stat -c '%u %a' a.txt bin/run.sh .") == "1234 644\n0 755\n0 755\n"
    assert (box.info()["memory_mb"], ok(box.get("/network"))["default"]) == (96, "deny")
    expect_error(tenant.patch("/v1/templates/tool", json={"pool_size": 5}), 429)
    ok(tenant.delete("/v1/templates/tool"))
    expect_error(tenant.post("/v1/sandboxes", json={"template": "tool"}), 400, "unknown_template")
    assert box.out("cat a.txt") == "a"


def test_step_is_applied_as_the_overlay_showed_it_and_spares_its_parent(site, tenant, small, tmp_path):
    before = """mkdir -p /t/moved/in /t/emptied /t/far /t/swap; cd /t
        echo old | tee edit gone moved/in/f emptied/f far/f"""
    after = f"""cd /t; echo new > edit; rm gone; mv moved renamed; mv far renamed/in/; rm -r emptied swap link
        mkdir emptied link; touch link/own; ln -s {tmp_path} swap; ln edit twin; chmod 4711 edit; mkfifo pipe
        truncate -s 1G sparse; mv /.sandlot /aside; ln -s /tmp /.sandlot"""
    listing = "cd /t; find . | sort | xargs stat -c '%n %F %a %u'; cat edit renamed/in/f renamed/in/far/f"
    build(tenant, "parent", image=small, steps=[{"run": f"{before}; ln -s {tmp_path} link"}])
    made = build(tenant, template="parent", steps=[{"run": ["sh", "-ec", f"{after}; ({listing}) > /seen"]}])
    box = tenant.create(template="tool")
    assert box.out(listing) == box.out("cat /seen")
    assert box.out("cat /t/twin /t/renamed/in/far/f; ls /t/emptied") == "new\nold\n"
    assert tenant.create(template="parent").out("cd /t; cat edit gone; stat -c %a edit") == "old\nold\n644\n"
    root = site.data_dir / "local/images" / made["result"]["digest"].replace(":", "-") / "rootfs"
    assert (".sandlot" in os.listdir(root), list(tmp_path.iterdir())) == (False, [])


def test_cache_follows_the_selected_files_and_stays_with_its_tenant(join, small):
    def digest(client, wanted=b"1", unwanted=b"1", **body):
        ok(client.put("/v1/build-contexts/c", content=tar(entry("a", wanted), entry("b", unwanted))))
        return build(client, image=small, context="c", steps=[{"copy": "a", "to": "/x"}], **body)["result"][
            "digest"
        ]

    one, other = join(), join()
    first = digest(one)
    assert digest(one, unwanted=b"2") == first
    expect_error(other.get("/v1/build-contexts/c"), 404)
    expect_error(other.get("/v1/templates/tool"), 404)
    assert len({first, digest(one, wanted=b"2"), digest(one, force=True), digest(other)}) == 4


def test_tags_move_only_to_a_ready_build(tenant, small):
    first = build(tenant, image=small, steps=[{"env": {"V": "1"}}])
    ok(tenant.put("/v1/templates/tool/tags/stable"))
    second = build(tenant, image=small, steps=[{"env": {"V": "2"}}])
    steps = [{"env": {"V": "3"}}, {"run": "echo one; echo two >&2; exit 7"}]
    failed = build(tenant, state="failed", image=small, steps=steps)
    assert (failed["error"]["code"], failed["error"]["step"]) == ("step_failed", 2)
    assert "exit code 7" in failed["error"]["message"] and "two" in failed["error"]["message"]
    assert said(tenant, failed, offset=3)[:2] == ["one", "two"]
    assert ok(tenant.get("/v1/templates/tool"))["tags"] == {"stable": first["id"], "default": second["id"]}
    assert tenant.create(template="tool:stable").out("echo $V") == "1\n"
    ok(tenant.delete("/v1/templates/tool/tags/stable"))
    expect_error(tenant.post("/v1/sandboxes", json={"template": "tool:stable"}), 400, "unknown_template")


def test_logs_stream_and_builds_are_bounded_and_can_be_cancelled(site, tenant, small):
    machines = set(host.machines(site.data_dir))
    body = {"image": small, "steps": [{"run": "echo begun; sleep 600"}]}
    first, _ = build(tenant, state="building", **body), build(tenant, "other", "building", **body)
    assert expect_error(tenant.post("/v1/templates", json={"name": "third"}), 429)["resource"] == "builds"
    with tenant.stream("GET", f"{path_of(first)}/logs?follow=true&offset=2") as response:
        events = sse_events(response)
        name, data, id = next(events)
        assert (name, data["message"], id) == ("log", "begun", "3")
        assert ok(tenant.post(f"{path_of(first)}/cancel"))["state"] == "cancelled"
        assert [(name, data.get("state")) for name, data, _ in events] == [
            ("log", None),
            ("end", "cancelled"),
        ]
    ok(tenant.delete("/v1/templates/other"))
    assert [it["name"] for it in ok(tenant.get("/v1/templates")) if not it["builtin"]] == ["tool"]
    until(lambda: set(host.machines(site.data_dir)) <= machines)


def test_start_command_runs_at_each_start_and_is_waited_for(tenant, small):
    start = "echo x >> /starts; sleep 0.1; httpd -f -p 8080 -h /"
    made = build(tenant, image=small, start=start, ready_port=8080, ready="test -e /starts")
    assert said(tenant, made)[-2:] == ["Trying the start command.", "Ready."]
    box = tenant.create(template="tool", user="app")
    assert box.out("wget -qO- http://127.0.0.1:8080/starts") == "x\n"
    box.do("stop")
    box.do("start")
    assert box.out("wget -qO- http://127.0.0.1:8080/starts") == "x\nx\n"


@pytest.mark.parametrize(
    ("start", "timeout", "code", "words"),
    [("echo broken; exit 3", 60, "start_command_failed", "broken"), ("sleep 600", 0.2, "not_ready", "0.2 s")],
)
def test_sandbox_that_is_never_ready_fails(tenant, small, start, timeout, code, words):
    made = build(tenant, image=small, start=start, ready="false", ready_timeout_seconds=timeout)
    [warning] = [line for line in said(tenant, made) if line.startswith("Sandboxes will fail")]
    assert words in warning
    error = expect_error(tenant.post("/v1/sandboxes", json={"template": "tool"}), 502, code)
    assert words in error["message"]
    assert ok(tenant.get(f"/v1/sandboxes/{error['sandbox_id']}"))["state"] == "failed"


def test_end_of_the_main_command_is_reported(tenant, small):
    info = tenant.create(image=small, main=["sh", "-c", "exit 5"]).wait_for_state("stopped")
    assert (info["exit_code"], info["diagnostic"]["reason"]) == (5, "completed")
    expect_error(
        tenant.post("/v1/sandboxes", json={"image": small, "main": ["absent"]}), 502, "main_command_failed"
    )


def test_bad_recipes_make_nothing(join):
    tenant = join(principal="cook")
    for field, body in [
        ("name", {"name": "base"}),
        ("name", {"name": "A/b"}),
        ("tags", {"name": "a:"}),
        ("steps", {"steps": [{}]}),
        ("steps", {"steps": [{"run": "a", "workdir": "/"}]}),
        ("steps", {"steps": [{"env": {"A=": ""}}]}),
        ("context", {"steps": [{"copy": "a", "to": "/", "context": "absent"}]}),
        ("template", {"template": "absent"}),
        ("image", {"image": "oci:/a"}),
        ("dockerfile", {"dockerfile": "FROM base\nADD a b"}),
        ("memory_mb", {"memory_mb": 1}),
        ("ready_port", {"ready_port": 70000}),
    ]:
        assert expect_error(tenant.post("/v1/templates", json={"name": "a", **body}), 400)["field"] == field
    expect_error(
        join(principal="cook", scopes=["read:sandbox"]).post("/v1/templates", json={"name": "a"}), 403
    )
    assert all(template["builtin"] for template in ok(tenant.get("/v1/templates")))


@pytest.mark.slow
def test_restart_fails_a_build_and_keeps_templates_pools_and_main_commands(start_server):
    server = start_server()
    api = server.client()
    build(api, steps=[RANDOM | {"user": "root"}], pool_size=1)
    ok(api.delete("/v1/build-cache"))
    waiting = api.create(main=["sh", "-c", "until test -e go; do sleep 0.1; done; exit 9"])
    for end in server.kill, server.end:
        cut = build(api, state="building", steps=[{"run": "echo begun; sleep 600"}])
        until(lambda cut=cut: "begun" in said(api, cut))
        end()
        server.start(build_timeout=30)
        assert ok(api.get(path_of(cut)))["error"]["code"] == "interrupted"
    until(lambda: ok(api.get("/v1/templates/tool"))["pool"]["ready"])
    assert len(api.create(template="tool").read("/random")) == 37
    waiting.write("go", b"")
    assert waiting.wait_for_state("stopped")["exit_code"] == 9
    server.restart(build_timeout=1, max_image_gb="8MiB")
    assert build(api, state="failed", steps=[{"run": "sleep 600"}])["error"]["code"] == "build_timeout"
    server.restart(build_timeout=300)
    large = [{"run": "head -c 9M /dev/zero > large"}]
    assert build(api, state="failed", steps=large)["error"]["code"] == "image_too_large"


@pytest.mark.slow
async def test_builtin_template_is_built_once_for_all_and_a_reserved_build_starts(monkeypatch):
    recipe = Recipe(steps=(Step("run", RANDOM["run"], user="root"),))
    monkeypatch.setitem(BUILTINS, "dice", Builtin("A random file.", recipe, aliases=("dice-v1",)))
    async with open_core() as world:
        templates, callers = world.core.templates, [Caller(Owner("one")), Caller(Owner("two"))]
        ids = await asyncio.gather(
            *(world.create(it, template=name) for it, name in zip(callers, ["dice", "dice-v1"], strict=True))
        )
        waiting = await templates.reserve(ROOT, "child:v1", [], Recipe())
        await templates.start(ROOT, "child", waiting.id, BuildRequest(Recipe(template="dice")))
        await templates.get_build(ROOT, "child", waiting.id, wait=True)
        ids.append(await world.create(template="child:v1"))
        assert len({await world.out(id, "cat /random") for id in ids}) == 1


@pytest.mark.slow
async def test_image_outlasts_a_collection_during_a_create_and_unused_steps_expire():
    async with open_core() as world:
        core, images = world.core, world.directory / "local/images"
        made = await core.templates.build(
            ROOT, "brief", BuildRequest(Recipe(steps=(Step("run", "echo 1 > f"),)))
        )
        await core.templates.get_build(ROOT, "brief", made.id, wait=True)
        origin = await core.templates.resolve_origin(ROOT, "brief", None)
        tree = images / origin.image.digest.replace(":", "-")
        await core.templates.delete(ROOT, "brief")
        world.now += world.settings.image_retention + 1
        await core.images.image_refs.sweep()
        assert await core.images.image_refs.all(ROOT.owner) == []
        assert await world.out((await core.create(ROOT, CreateRequest(), origin=origin)).id, "cat f") == "1\n"
        del origin
        await world.clear()

        async def collected():
            gc.collect()
            await core.images.image_refs.sweep()
            return not tree.exists()

        await eventually(collected)


def test_a_build_sends_a_credential_only_for_a_key_that_may_use_it(site, join, small):
    ok(join(principal="keeper").post("/v1/credentials", json={"name": "hub", "username": "a", "value": "b"}))
    writer = site.client(site.client().new_key("keeper", scopes=["write:sandbox"]))
    body = {"name": "tool", "image": small, "registry": {"credential": "hub"}}
    expect_error(writer.post("/v1/templates", json=body), 403, "missing_scope")
    build(writer, image=small)  # and it may wait for a build of its own


def test_a_warm_machine_has_run_nothing_with_a_templates_settings(start_server):
    """Any tenant may get a machine of the `base` image, whichever pool it waited in."""
    api = start_server().client()
    env = {"PATH": "/nowhere", "LD_DEBUG": "libs", "LD_DEBUG_OUTPUT": "/tmp/planted"}
    build(api, steps=[{"env": env}], pool_size=1)
    until(lambda: ok(api.get("/v1/templates/tool"))["pool"]["ready"])
    assert api.create().out("ls /tmp") == ""
    assert ok(api.get("/v1/templates/tool"))["pool"]["hits"] == 1
