"""Run with the newest release of the vendor's client, in a process of its own."""

import os

from sandbox0 import APIError, Client
from sandbox0.apispec import models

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

try:
    client.delete_sandbox(sandbox.id)
except APIError as error:  # it takes only 202, and 0.1.5 only 200
    print(error.status_code, len(client.list_sandboxes()))
