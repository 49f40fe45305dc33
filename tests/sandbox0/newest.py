"""Run with the newest release of the vendor's client, in a process of its own."""

import os

from sandbox0 import APIError, Client, CreateTemplateFromSandboxOptions
from sandbox0.apispec import models


def status_of(call, *arguments, **options):
    try:
        call(*arguments, **options)
    except APIError as error:
        return error.status_code
    return "ok"


client = Client(token=os.environ["SANDBOX0_TOKEN"], base_url=os.environ["SANDBOX0_BASE_URL"], timeout=120)
sandbox = client.claim_sandbox("default", models.SandboxConfig(ttl=600), memory="256Mi")
assert client.get_sandbox(sandbox.id).runtime_id == client.status_sandbox(sandbox.id).runtime_id

result = sandbox.cmd("sh -c 'echo out; echo err >&2; exit 3'")
assert (result.stdout, result.stderr, result.exit_code) == ("out\n", "err\n", 3)
assert "42" in sandbox.run("python", "6 * 7").output_raw
stream = sandbox.cmd_stream("sh -c 'echo streamed; exit 4'")
assert [it.data for it in stream.iter_outputs()] == ["streamed\n"]
assert stream.wait().exit_code == 4
stream.close()

sandbox.write_file("note", b"hello")
assert (sandbox.read_file("note"), [it.name for it in sandbox.list_files(".")]) == (b"hello", ["note"])
assert (
    sandbox.update_network_policy(models.SandboxNetworkPolicy.from_dict({"mode": "block-all"})).mode
    == "block-all"
)

assert client.pause_sandbox(sandbox.id, memory=True).paused
assert [it.paused for it in client.list_sandboxes(status="paused")] == [True]
assert client.resume_sandbox(sandbox.id).resumed
assert client.refresh_sandbox(sandbox.id).expires_at
client.update_sandbox(sandbox.id, models.SandboxUpdateRequest.from_dict({"config": {"ttl": 60}}))

spec = {"mainContainer": {"image": "base", "resources": {"memory": "256Mi"}}}
client.create_template(models.TemplateCreateRequest.from_dict({"template_id": "new", "spec": spec}))
assert [it.template_id for it in client.list_templates()] == ["default", "new"]
client.delete_template("new")

# Waiting for a state
client.sandboxes.pause_and_wait(sandbox.id)
assert client.sandboxes.resume_and_wait(sandbox.id).resources.memory == "256Mi"

# Snapshots
sandboxes = client.sandboxes
request = models.CreateSandboxRootFSSnapshotRequest(name="any text / twice")
snapshot, second = (sandboxes.create_rootfs_snapshot(sandbox.id, request) for _ in range(2))
sandboxes.delete_rootfs_snapshot(second.id)
assert sandboxes.list_rootfs_snapshots(sandbox.id) == [sandboxes.get_rootfs_snapshot(snapshot.id)]
assert snapshot.name == request.name
sandbox.write_file("note", b"changed")
sandboxes.restore_rootfs(sandbox.id, models.RestoreSandboxRootFSRequest(snapshot.id))
assert sandbox.read_file("note") == b"hello"

# Forks
fork = sandboxes.fork(sandbox.id, idempotency_key="once").sandbox
assert fork.paused and sandboxes.fork(sandbox.id, idempotency_key="once").sandbox.id == fork.id
other = models.ForkSandboxRequest.from_dict({"config": {"ttl": 5}})
assert status_of(sandboxes.fork, sandbox.id, other, idempotency_key="once") == 409
assert (
    status_of(sandboxes.fork, sandbox.id, models.ForkSandboxRequest(memory=True), idempotency_key="m") == 400
)
sandboxes.resume_and_wait(fork.id)
assert sandboxes.sandbox(fork.id).read_file("note") == b"hello"
assert sandboxes.sandbox(fork.id).get_network_policy().mode == "block-all"

# A template from a sandbox
request = models.TemplateFromSandboxCreateRequest("captured", sandbox.id)
options = CreateTemplateFromSandboxOptions(idempotency_key="once", wait=True)
assert client.create_template_from_sandbox(request, options) == client.create_template_from_sandbox(
    request, options
)
assert status_of(client.create_template_from_sandbox, request) == 409
assert len(sandboxes.list_rootfs_snapshots(sandbox.id)) == 1
copy = sandboxes.claim("captured")
assert (copy.read_file("note"), sandboxes.get(copy.id).template_id) == (b"hello", "captured")
client.delete_template("captured")
assert status_of(sandboxes.claim, "captured") == 404

# Quota, and usage
quota = client.get_team_quota("active_sandboxes")
assert (quota.current, quota.limit_value, quota.remaining) == (3, 3, 0)
assert status_of(sandboxes.claim, "default") == 429
page = client.list_usage_windows(limit=1)
[window] = page.windows
assert window.sandbox_id == sandbox.id
assert abs(window.value / 256 - (window.window_end - window.window_start).total_seconds() * 1000) <= 2
rest = client.list_usage_windows(cursor=page.next_cursor)
assert rest.windows and window not in rest.windows
assert client.list_usage_windows(cursor=rest.next_cursor).next_cursor == rest.next_cursor

# The release that the server is set for decides the status of a delete
statuses = {status_of(client.delete_sandbox, each.id) for each in (sandbox, fork, copy)}
print(*statuses, len(client.list_sandboxes()))
