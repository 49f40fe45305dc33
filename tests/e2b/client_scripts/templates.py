"""Template builds with E2B's Python SDK. The arguments are an empty directory and a BusyBox image."""

import sys
from pathlib import Path

from e2b import BuildException, Sandbox, Template, TemplateException, wait_for_file


def raises(kind, call):
    try:
        call()
    except kind as error:
        return error
    raise AssertionError(f"no {kind}")


def run_in_template(template, line):
    with Sandbox.create(template) as sandbox:
        return sandbox.commands.run(line).stdout.splitlines()


context = Path(sys.argv[1])
(context / "src/deep").mkdir(parents=True)
for name in "src/a.txt", "src/deep/b.txt", "src/deep/c.log", "tool":
    (context / name).write_text(f"{name}\n")

recipe = (
    Template(file_context_path=context)
    .from_base_image()
    .copy("src/**/*.txt", "texts")
    .copy("tool", "/opt/bin/tool", user="root", mode=0o750)
    .set_envs({"PATH": "/opt/bin:$PATH", "SLASH": "a\\b"})
    .run_cmd("echo more >> texts/a.txt && seq 250")
    .set_workdir("/app")
    .set_start_cmd("id -un > started", wait_for_file("started"))
)
logs = []
assert not Template.exists("app")
built = Template.build(recipe, "app:v1", cpu_count=1, memory_mb=300, on_build_logs=logs.append)
assert [it.message for it in logs if it.message.isdigit()] == [str(n) for n in range(1, 251)]
assert built.tags == ["v1"]
assert [Template.exists(it) for it in ("app", "app:v1", "app:v2", "base")] == [True, True, False, True]
line = "cat started; echo $SLASH; cd; find texts -type f -user user | sort; sudo stat -c %U%a /opt/bin/tool"
assert run_in_template("app:v1", line) == ["user", "a\\b", "texts/a.txt", "texts/deep/b.txt", "root750"]

logs.clear()
Template.build(recipe, "app", min_free_disk_mb=6000, on_build_logs=logs.append)
assert sum("already cached" in it.message for it in logs) == 2
assert "250" not in [it.message for it in logs]
assert int(run_in_template("app", "df -m --output=avail /")[1]) >= 6000

assert Template.assign_tags("app:v1", ["stable", "app:old"]).build_id == built.build_id
Template.remove_tags("app", ["v1", "old"])
assert {it.tag: it.build_id == built.build_id for it in Template.get_tags(built.template_id)} == {
    "stable": True,
    "default": False,
}
raises(TemplateException, lambda: Template.assign_tags("app:stable", ":bad"))

Template.build(Template().from_template("app:stable").run_cmd("echo $PATH > path"), "child")
with Sandbox.create("child") as sandbox:
    assert sandbox.files.read("/app/path").startswith("/opt/bin:")
    assert ":/usr/bin:" in sandbox.files.read("/app/path")
    assert (sandbox.get_info().cpu_count, sandbox.get_info().memory_mb) == (1, 300)

broken = Template().from_base_image().run_cmd("true").run_cmd("echo oh no; exit 3")
assert "exit code 3. Its last output:\noh no" in str(
    raises(BuildException, lambda: Template.build(broken, "bad"))
)
assert not Template.exists("bad")
started = Template.build_in_background(broken, "bad")
while not (status := Template.get_build_status(started)).reason:
    pass
assert status.reason.step == "2"

aws = Template().from_aws_registry("registry.invalid/app", "id", "key", "region")
assert "not supported" in str(raises(BuildException, lambda: Template.build(aws, "bad")))

Template.build(Template().from_image(sys.argv[2]).run_cmd("id -un > who"), "small")
with Sandbox.create("small") as sandbox:
    assert sandbox.files.read("/home/user/who") == "user\n"
print("done")
