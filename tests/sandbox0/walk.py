"""Calls every route of the installed client's generated API, once plain and once with each field it can send.

An answer must parse into the client's model, or be a refusal that names the feature or the field.
Prints a JSON object of the routes that were served and refused, the number of fields, and the problems.
"""

import datetime
import enum
import importlib
import inspect
import io
import itertools
import json
import os
import pkgutil
import typing
import uuid

import attrs
from sandbox0 import Client
from sandbox0.apispec import api, models, types

client = Client(token=os.environ["SANDBOX0_TOKEN"], base_url=os.environ["SANDBOX0_BASE_URL"], timeout=120)
http = client.api.get_httpx_client()
numbers = itertools.count()

WEBSOCKETS = ("get_api_v1_sandboxes_id_contexts_ctx_id_ws", "get_api_v1_sandboxes_id_files_watch")
NAMES = vars(models) | {"datetime": datetime}
DEFAULT_VALUES = {
    str: "x",
    int: 60,
    float: 1.0,
    bool: True,
    uuid.UUID: uuid.UUID(int=1),
    datetime.datetime: datetime.datetime(2020, 1, 1, tzinfo=datetime.UTC),
}
# Good values, by the name of a field or a parameter
SAMPLES = {
    "template": "default",
    "image": "base",
    "memory": "256Mi",
    "size_limit": "64Mi",
    "ephemeral_storage": "64Mi",
    "url": "http://127.0.0.1:9/",
    "command": ["true"],
    "alias": "bash",
    "cwd": "/tmp",
    "watch_dir": "/tmp",
    "path": "/tmp",
    "data": "true\n",
    "signal": "WINCH",
    "source": "/tmp/from",
    "destination": "/tmp/to",
    "dimension": models.QuotaDimension.ACTIVE_SANDBOXES,
}


class Resources:
    """What a route's path and body can refer to."""

    def __init__(self):
        self.sandbox = client.sandboxes.claim("default")
        self.snapshot = client.sandboxes.create_rootfs_snapshot(self.sandbox.id).id
        request = {"type": "repl", "repl": {"alias": "bash"}, "pty_size": {"rows": 24, "cols": 80}}
        self.context = self.sandbox.create_context(models.CreateContextRequest.from_dict(request)).id
        self.sandbox.write_file("/tmp/from", b"x")
        self.template = f"t{next(numbers)}"
        spec = {"mainContainer": {"image": "base", "resources": {"memory": "256Mi"}}}
        client.create_template(
            models.TemplateCreateRequest.from_dict({"template_id": self.template, "spec": spec})
        )

    def samples(self, route):
        return SAMPLES | {
            "id": "x",  # of a service, or a route
            "path_id": self.template if "templates_id" in route else self.sandbox.id,
            "sandbox_id": self.sandbox.id,
            "snapshot_id": self.snapshot,
            "ctx_id": self.context,
            "template_id": f"t{next(numbers)}",
            "path": "/tmp/from" if route.endswith("_files") else "/tmp",
        }

    def clean_up(self):
        for sandbox in client.list_sandboxes():
            if sandbox.id != self.sandbox.id:
                client.delete_sandbox(sandbox.id)
        for template in client.list_templates():
            if template.template_id not in ("default", self.template):
                client.delete_template(template.template_id)


def unwrap_optional(hint):
    """Without Unset and None."""
    if typing.get_origin(hint) is typing.Union:
        return next(it for it in typing.get_args(hint) if it not in (types.Unset, type(None)))
    return hint


def fields_of(model):
    """Each field's name, type, and whether it is required. A service needs its port."""
    hints = typing.get_type_hints(model, vars(inspect.getmodule(model)) | NAMES)
    return [
        (it.name, unwrap_optional(hints[it.name]), it.default is attrs.NOTHING or it.name == "port")
        for it in attrs.fields(model)
        if it.init
    ]


def values(name, hint, samples):
    """A type's minimal value, then one value for each field and enum member in it, each with its path."""
    if typing.get_origin(hint) is list:
        if isinstance(samples.get(name), list):
            return [((), samples[name])]
        return [
            (path, [value])
            for path, value in values(name, unwrap_optional(typing.get_args(hint)[0]), samples)
        ]
    if hint is types.File:
        return [((), types.File(io.BytesIO(b"")))]
    if attrs.has(hint):
        fields = fields_of(hint)
        least = {field: values(field, kind, samples)[0][1] for field, kind, required in fields if required}
        return [((), hint(**least))] + [
            ((field, *path), hint(**least | {field: value}))
            for field, kind, _ in fields
            for path, value in values(field, kind, samples)
        ]
    if issubclass(hint, enum.Enum):
        return [((), member) for member in hint]
    return [((), samples[name] if isinstance(samples.get(name), hint) else DEFAULT_VALUES[hint])]


def calls(module, samples):
    """Arguments for the route, each with the path of the field that it tests. The first is minimal."""
    function = module._get_kwargs
    hints = {
        name: unwrap_optional(hint)
        for name, hint in typing.get_type_hints(function).items()
        if name != "return"
    }
    required = [it.name for it in inspect.signature(function).parameters.values() if it.default is it.empty]
    least = {
        name: values("path_id" if name == "id" else name, hints[name], samples)[0][1] for name in required
    }
    yield (), least
    for name, hint in hints.items():
        for path, value in values(name, hint, samples):
            if path or name not in required:
                yield (name, *path), least | {name: value}


def classify_response(module, path, arguments):
    """`served`, `refused`, or what is wrong."""
    response = http.request(**module._get_kwargs(**arguments))
    if response.is_success:
        try:
            parsed = module._parse_response(client=client.api, response=response)
        except Exception as error:
            return f"the answer does not parse: {error!r}"
        return "served" if parsed is not None else f"the client does not expect {response.status_code}"
    error = response.json()["error"]
    message = f"{error['message']} {error['details'].get('field')}".lower().replace("_", "")
    if response.status_code < 500 and error["details"]["reason"] != "unknown_field":
        names = [name.replace("_", "") for name in path if name not in ("body", "config", "spec")]
        if "server has no" in message or any(name in message for name in names):
            return "refused"
    return f"{response.status_code} {error['message']}"


def routes():
    found = [
        importlib.import_module(it.name)
        for it in pkgutil.walk_packages(api.__path__, f"{api.__name__}.")
        if not it.ispkg and not it.name.endswith(WEBSOCKETS)
    ]

    def sort_key(module):
        """Routes that destroy what other routes use sort last."""
        name = module.__name__.rpartition(".")[2]
        ends_processes = name.endswith(("restore", "ctx_id")) and not name.startswith("get_")
        return (
            name == "delete_api_v1_sandboxes_id",
            name.startswith("delete_api_v1_sandbox_rootfs"),
            ends_processes,
            name.startswith("delete_") != ends_processes,
        )

    return sorted(found, key=sort_key)


report = {"served": [], "refused": [], "fields": 0, "problems": []}
resources = Resources()
for module in routes():
    route = module.__name__.rpartition(".")[2]
    for path, arguments in calls(module, resources.samples(route)):
        if route.endswith(("files_move", "_files")):
            resources.sandbox.write_file("/tmp/from", b"x")
        if path == ("mkdir",):
            arguments["path"] = "/tmp/new"
        outcome = classify_response(module, path, arguments)
        if outcome not in ("served", "refused"):
            report["problems"].append(f"{route} {'.'.join(path)}: {outcome}")
        elif path:
            report["fields"] += 1
        else:
            report[outcome].append(route)
            if outcome == "refused":
                break
        if outcome == "served" and route.startswith("post_") and "contexts" not in route:
            resources.clean_up()
print(json.dumps(report))
