"""A fake kubelet that writes Pod statuses, for tests with no node. It runs the real agent on loopback."""

import asyncio
import base64
import json
from contextlib import ExitStack

from sandlot.model.images import ImageReference
from tests.cluster.pods.support import agent
from tests.support.waiting import eventually

DIGEST = f"sha256:{'d' * 64}"


def container(state, name="sandbox", repository="example.com/other"):
    ready = "running" in state
    image = {"image": "example.com/base:1", "imageID": f"{repository}@{DIGEST}"}
    return {"name": name, "state": state, "ready": ready, "restartCount": 0, **image}


RUNNING = {
    "phase": "Running",
    "podIP": "127.0.0.1",
    "conditions": [{"type": "Ready", "status": "True"}],
    "containerStatuses": [container({"running": {}})],
}


class Kubelet(ExitStack):
    """Runs one agent at a time, because the agent's port is fixed."""

    def __init__(self, space, directory):
        super().__init__()
        self.admin, self.directory = space.admin, directory
        self._seen = set()

    async def next(self, kind="Pod"):
        """Wait for an object of this kind that has not been returned before."""

        async def new():
            return next((it for it in self.admin.list(kind) if it["metadata"]["uid"] not in self._seen), None)

        found = await eventually(new)
        self._seen.add(found["metadata"]["uid"])
        return found

    def report(self, pod, status):
        self.admin.patch("Pod", f"{pod['metadata']['name']}/status", {"status": status})

    async def run(self, call, repository=None, before=""):
        """Run the Pod that `call` creates. Return the Pod and the result of `call`.

        `repository` is the node's name for the image, if it differs from the Pod's.
        """
        task, pod = asyncio.ensure_future(call), await self.next()
        config, source = pod["spec"]["containers"][0]["env"]

        async def secret():
            return self.admin.get("Secret", source["valueFrom"]["secretKeyRef"]["name"])

        token = bytes.fromhex(base64.b64decode((await eventually(secret))["data"]["token"]).decode())
        self.close()
        config = json.loads(config["value"]) | {"state": str(self.directory), "kept": {}}
        self.enter_context(agent(config, token, before=before))
        asked = ImageReference.parse(pod["spec"]["containers"][0]["image"])
        status = container({"running": {}}, repository=repository or f"{asked.registry}/{asked.repository}")
        self.report(pod, RUNNING | {"containerStatuses": [status]})
        return pod, await task
