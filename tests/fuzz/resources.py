"""Real resources for generated requests to act on. With random ids they would all get a 404."""

import io
import re
import tarfile

from tests.support.client import Client, ok

SANDBOX_ROUTE, BOX = "/v1/sandboxes/{id}", "/v1/sandboxes/box"
SMALL = {"memory_mb": 128, "disk_gb": 0.0625}
URL = "https://hook.invalid/"

# By what a path has before an id: where one is made, from what, and the answer's field for its id.
CREATE_REQUESTS = {
    "commands": (f"{BOX}/commands", {"argv": ["cat"], "open_stdin": True, "terminal": {}}, "command_id"),
    "repls": (f"{BOX}/repls", {"language": "bash"}, "repl_id"),
    "chats": ("/v1/sandboxes/resting/chats", {"agent": "claude-code"}, "id"),
    "credentials": ("/v1/credentials", {"name": "a", "variable": "A", "value": "secret"}, "id"),
    "snapshots": (f"{BOX}/snapshots", {"name": "a"}, "id"),
    "volumes": ("/v1/volumes", {"name": "a", "size_gb": 0.0625}, "id"),
    "webhooks": ("/v1/webhooks", {"url": URL, "enabled": False}, "id"),
    "templates": ("/v1/templates", {"name": "a", "wait": True}, "template_id"),
    "one-shot-runs": ("/v1/one-shot-runs", {"argv": ["true"], **SMALL}, "run_id"),
}
FIXED_PARAMETERS = {"port": 8000, "level": "principal", "tag": "default", "reference": "registry.invalid/a:1"}

# By a route's last step: a body that it takes, to which one odd field is added.
VALID_BODIES = {
    **dict.fromkeys(("exec", "stream", "commands"), {"command": "true"}),  # noqa: RUF024
    **dict.fromkeys(("sandboxes", "sandbox"), SMALL),
    **{name: body for name, (_, body, _) in CREATE_REQUESTS.items() if name != "commands"},
    "snapshots": {},
    "volumes": {"size_gb": 0.0625},
    "restore": {"snapshot": "a"},
    "signal": {"signal": 18},
    "resize": {"cols": 1, "rows": 1},
    "mkdir": {"path": "a"},
    "move": {"path": "file", "destination": "file", "overwrite": True},
    "run-code": {"code": "1"},
    "eval": {"code": ":"},
    "keys": {"principal": "a"},
    "timeout": {"timeout_seconds": 9000},
    "claim": {"external_user_id": "a"},
    "tasks": {"prompt": "a", "agent": "claude-code"},
    "messages": {"prompt": "a"},
    "images": {"image": FIXED_PARAMETERS["reference"]},
    "mounts": {"path": "/mnt", "volume": "a"},
}


def small_tar():
    with io.BytesIO() as file:
        with tarfile.open(fileobj=file, mode="w") as archive:
            archive.addfile(tarfile.TarInfo("a"))
        return file.getvalue()


class Resources:
    """They belong to a tenant, so that its quota limits what generated requests can create."""

    def __init__(self, url, admin_key):
        self.operator = Client(url, admin_key)
        self.tenant = Client(url, self.operator.new_key("fuzzed"))
        self._made = {}

    def client_for(self, path):
        return self.operator if re.match("/v1/(keys|quotas|policies|pools)|/metrics", path) else self.tenant

    def parameters(self, path):
        """The route's path parameters. Recreates any resource that an earlier request deleted."""
        # A coding agent would be installed in a running sandbox, which takes long and tests nothing here.
        resting = "chats" in path or "/tasks" in path
        self._ensure_sandbox("resting" if resting else "box")
        if needed := {f"{SANDBOX_ROUTE}/mounts": "volumes", f"{SANDBOX_ROUTE}/restore": "snapshots"}.get(
            path
        ):
            self._ensure_resource(needed)
        found = {}
        for kind, name in re.findall(r"([\w-]*)/\{(\w+)\}", path):
            if kind == "sandboxes":
                found[name] = "resting" if resting else "box"
            elif kind == "builds":
                found[name] = ok(self.tenant.get(f"/v1/templates/{found['template']}/builds"))[0]["id"]
            elif kind == "snapshots" and "volume" in found:
                home = f"/v1/volumes/{found['volume']}/snapshots"
                found[name] = (ok(self.tenant.get(home)) or [ok(self.tenant.post(home))])[0]["id"]
            elif kind in CREATE_REQUESTS:
                found[name] = self._ensure_resource(kind)
            else:
                found[name] = FIXED_PARAMETERS.get(name, "other")
        return found

    def _ensure_sandbox(self, name):
        path = f"/v1/sandboxes/{name}"
        state = self.tenant.get(path).json().get("state")
        if state != ("running" if name == "box" else "paused"):
            if state:
                self.tenant.post(f"{path}/purge")
            box = self.tenant.create(name=name, **SMALL)
            box.write("file", b"text")
            if name == "resting":
                box.do("pause")

    def _ensure_resource(self, kind):
        path, body, field = CREATE_REQUESTS[kind]
        home = path if kind in ("commands", "repls") else f"/v1/{kind}"
        found = self.tenant.get(f"{home}/{self._made.get(kind, 'none')}")
        if not found.is_success or (kind == "commands" and found.json()["phase"] != "running"):
            self.tenant.delete(f"{home}/a")
            self._made[kind] = ok(self.tenant.post(path, json=body))[field]
            if kind == "volumes":
                ok(self.tenant.put(f"{home}/a/files/content?path=file", content=b"text"))
        return self._made[kind]

    def clean_up(self, path):
        """Delete what a request created, so that no quota or name conflict blocks the next request."""
        kind = path.rpartition("/")[2]
        if kind in ("sandboxes", "sandbox", "fork", "forks"):
            for each in ok(self.tenant.get("/v1/sandboxes")):
                if each["name"] not in ("box", "resting"):
                    self.tenant.post(f"/v1/sandboxes/{each['id']}/purge")
        kind = "volumes" if "volumes" in path else kind
        if kind in ("credentials", "volumes", "webhooks", "templates", "snapshots", "repls"):
            home = f"{BOX}/repls" if kind == "repls" else f"/v1/{kind}"
            for each in ok(self.tenant.get(home)):
                if (id := each.get("id") or each.get("repl_id")) and id != self._made.get(kind):
                    self.tenant.delete(f"{home}/{id}")
