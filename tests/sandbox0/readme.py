"""Runs each Python example in the README of the installed client. The model is a script on loopback."""

import json
import os
import re
import threading
from http.server import BaseHTTPRequestHandler, HTTPServer
from importlib.metadata import metadata

from agents.sandbox.snapshot import NoopSnapshotSpec
from sandbox0 import Client, CmdOptions
from sandbox0_deepagents import Sandbox0Provider


class Model(BaseHTTPRequestHandler):
    """Asks for one command, and then answers with its output."""

    def do_POST(self):
        last = json.loads(self.rfile.read(int(self.headers["content-length"])))["input"][-1]
        if last.get("type") == "function_call_output":
            text = {"type": "output_text", "text": last["output"], "annotations": []}
            item = {
                "type": "message",
                "id": "m",
                "role": "assistant",
                "status": "completed",
                "content": [text],
            }
        else:
            arguments = json.dumps({"cmd": "echo agent-$((6 * 7)) > hello.txt; cat hello.txt"})
            item = {"type": "function_call", "call_id": "c", "name": "exec_command", "arguments": arguments}
        self.send_response(200)
        self.send_header("Content-Type", "application/json")
        self.end_headers()
        self.wfile.write(json.dumps({"id": "r", "object": "response", "output": [item]}).encode())


model = HTTPServer(("127.0.0.1", 0), Model)
threading.Thread(target=model.serve_forever, daemon=True).start()
os.environ |= {
    "OPENAI_BASE_URL": f"http://127.0.0.1:{model.server_port}",
    "OPENAI_API_KEY": "none",
    "OPENAI_AGENTS_DISABLE_TRACING": "1",
}

# The examples name no server, and a plain Client does not read SANDBOX0_BASE_URL.
Client.__init__.__kwdefaults__["base_url"] = os.environ["SANDBOX0_BASE_URL"]

# The adapter refuses the Agents SDK's default snapshot, before it calls any server.
readme = metadata("sandbox0").json["description"]
readme = readme.replace("SandboxRunConfig(\n", "SandboxRunConfig(snapshot=NoopSnapshotSpec(),\n")
given = {"CmdOptions": CmdOptions, "NoopSnapshotSpec": NoopSnapshotSpec, "saved_cursor": None}

client = Client(token=os.environ["SANDBOX0_TOKEN"])
for example in re.findall("```python\n(.*?)```", readme, re.DOTALL):
    with client.sandboxes.open("default") as sandbox:
        exec(example, given | {"client": client, "sandbox": sandbox})

# What `dcode --sandbox sandbox0` does
provider = Sandbox0Provider()
backend = provider.get_or_create()
print(backend.execute("echo provider-$((6 * 7))").output)
provider.delete(sandbox_id=backend.id)
