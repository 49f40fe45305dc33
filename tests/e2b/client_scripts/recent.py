"""What E2B's Python SDK gained after 2.63. It prints "done"."""

from e2b import Sandbox, SandboxException, Secret, Template


def error_message(call):
    try:
        call()
    except SandboxException as error:
        return str(error)
    raise AssertionError("it was accepted")


first = Template.build(Template().from_base_image(), "app", memory_mb=256, max_memory_mb=512, max_cpu_count=2)
second = Template.build(Template().from_base_image(), "app:v2")
Template.build(Template().from_base_image(), "other")

pages = Template.list(limit=1)
assert [[it.names for it in pages.next_items()] for _ in range(2)] == [[["other"]], [["app"]]]
assert not pages.has_next
builds = Template.list_builds("app").next_items()
assert [(it.build_id, it.tags) for it in builds] == [(second.build_id, ["v2"]), (first.build_id, ["default"])]
assert [it.build_id for it in Template.list_builds("app", tags=["v2"]).next_items()] == [second.build_id]
assert Template.get_info("base").names == ["base"]

lifecycle = {"on_timeout": "pause", "paused_retention": 3600}
assert "maxMemoryMB" in error_message(lambda: Sandbox.create("app", memory_mb=640))
with Sandbox.create(f"app:{first.build_id}", cpu_count=2, memory_mb=384, lifecycle=lifecycle) as sandbox:
    info = sandbox.get_info()
    assert (info.cpu_count, info.memory_mb) == (2, 384)
    assert (info.lifecycle["paused_retention"], info.paused_expires_at) == (3600, None)
    template = Template.get_info("app")
    assert (template.default_build.build_id, template.build_count) == (first.build_id, 2)
    sandbox.pause()
    sandbox.set_paused_retention(7200)
    info = Sandbox.list().next_items()[0]
    assert (info.paused_expires_at - info.started_at).total_seconds() > 7000
    assert "maxMemoryMB" in error_message(lambda: sandbox.connect(on_resume={"memory_mb": 640}))
    assert sandbox.connect(on_resume={"memory_mb": 512}).get_info().memory_mb == 512

secret = Secret.create("key", "value")
assert Secret.fill(secret) == Secret.fill("key") == Secret.get_info("key").placeholder
assert Secret.get_info("key", include_placeholder=False).placeholder is None
print("done")
