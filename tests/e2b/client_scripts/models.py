"""Sends every route, parameter and field of the SDK's generated REST clients, one at a time.

The client's own code parses each response, so a missing field is a failure. So is any error except one that
names the unsupported feature. Prints JSON: the failures, the refusals, and the fields of each model.
"""

import datetime
import enum
import importlib
import inspect
import io
import json
import os
import pkgutil
import re
import time
import typing
from contextlib import ExitStack
from functools import cached_property

import attrs
import httpx
from e2b.api import client as control
from e2b.volume import client as volumes

URL, KEY = os.environ["E2B_API_URL"], os.environ["E2B_API_KEY"]
http = httpx.Client(base_url=URL, headers={"X-API-Key": KEY}, timeout=120)

# Where any value of the right type would not do. By a field's name, in lower case with no underscores.
SAMPLES = {
    "templateid": "base",
    "timeout": 600,
    "memorymb": 2048,
    "maxmemorymb": 4096,
    "maxcpucount": 2,
    "pausedretentionseconds": 3600,
    "allowout": "example.test",
    "denyout": "192.0.2.1",
    "dnsservers": "11.22.33.44",
    "metadata": "key=value",
    "rules": "example.test",
    "path": "/walk",
    "fromtemplate": "base",
    "fromimage": "e2bdev/base",
    "startcmd": "true",
    "readycmd": "true",
    "nexttoken": "",
    "tagscursor": "",
    "idempotencykey": "",
    "sandboxid": "",
    "target": "walk",
    "tags": "default",
    "mode": 0o644,
}
# What a field needs beside it, by its name
REQUIRED_WITH = {"autoResume": {"autoPause": True}, "fromImageRegistry": {"fromImage": "walk.invalid/walk"}}


def normalize(name):
    return re.sub("[_-]", "", name).lower()


def wire_names(model):
    return re.findall(r'd\.pop\("(\w+)"', inspect.getsource(model))


def hints_of(thing):
    models = importlib.import_module(re.sub(r"\.client\..*", ".client.models", thing.__module__))
    return typing.get_type_hints(thing, localns=vars(models))


def values(kind, name):
    """JSON values of a type, each with the path of the field that it tests. The first is minimal."""
    arguments = typing.get_args(kind)
    if typing.get_origin(kind) is typing.Union:
        for each in arguments:
            if each is not type(None) and each.__name__ != "Unset":
                yield from values(each, name)
    elif typing.get_origin(kind) is list:
        yield from ((path, [value]) for path, value in values(arguments[0], name))
    elif attrs.has(kind):
        yield from objects(kind, name)
    elif kind is typing.Any:
        yield (), {"KEY": "value"}
    elif kind is bool:
        yield from (((), value) for value in (False, True))
    elif isinstance(kind, type) and issubclass(kind, enum.Enum):
        yield from (((), each.value) for each in kind)
    elif kind is datetime.datetime:
        yield (), "2020-01-01T00:00:00+00:00"
    else:
        sample = SAMPLES.get(normalize(name))
        fallback = 1 if kind is int else "walk"
        yield (), sample if type(sample) is type(fallback) else fallback


def objects(model, name):
    hints, fields = hints_of(model), {normalize(it.name): it for it in attrs.fields(model)}
    named = {wire: fields[normalize(wire)] for wire in wire_names(model)}
    if not named:  # a map
        entries = values(typing.get_args(hints["additional_properties"])[1], "")
        yield from ((path, {SAMPLES.get(name, "walk"): value}) for path, value in entries)
        return
    tries = {wire: list(values(hints[field.name], wire)) for wire, field in named.items()}
    least = {wire: tries[wire][0][1] for wire, field in named.items() if field.default is attrs.NOTHING}
    least |= {
        "TemplateStep": {"type": "RUN", "args": ["true"]},
        "TemplateBuildRequestV3": {"name": "walk"},
    }.get(model.__name__, {})
    yield (), least
    for wire, each in tries.items():
        for path, value in each:
            if not (model.__name__ == "TemplateStep" and wire in least):
                yield (wire, *path), least | REQUIRED_WITH.get(wire, {}) | {wire: value}


def call(method, path, **options):
    response = http.request(method, path, **options).raise_for_status()
    return response.json() if response.content else None


class Resources(ExitStack):
    """The resources in a route's path. Each is created for one request, which may change or delete it."""

    def __init__(self, route):
        super().__init__()
        self.route = route
        self.callback(self.delete_all)

    def delete_all(self):
        for listing, path in (
            ("/v2/sandboxes", "/sandboxes/{sandboxID}"),
            ("/snapshots", "/templates/{snapshotID}"),
            ("/templates", "/templates/{templateID}"),
            ("/volumes", "/volumes/{volumeID}"),
            ("/secrets", "/secrets/{secretID}"),
        ):
            for each in call("GET", listing):
                call("DELETE", path.format(**each))

    @cached_property
    def sandbox_id(self):
        id = call("POST", "/v2/sandboxes", json={})["sandboxID"]
        if self.route.endswith(("/resume", "/connect")):
            call("POST", f"/sandboxes/{id}/pause")
        return id

    @cached_property
    def build(self):
        build = call("POST", "/v3/templates", json={"name": "walk"})
        path = "/templates/{templateID}/builds/{buildID}".format(**build)
        if not self.route.startswith("POST /v2/templates/"):
            call("POST", f"/v2{path}", json={})
            while call("GET", f"{path}/status")["status"] == "building":
                time.sleep(0.01)
        return build

    @cached_property
    def volume(self):
        volume = call("POST", "/volumes", json={"name": "walk"})
        if not self.route.startswith(("PUT /volumecontent", "POST /volumecontent")):
            method, kind = ("POST", "dir") if self.route.endswith("/dir") else ("PUT", "file")
            headers = {"Authorization": f"Bearer {volume['token']}"}
            call(method, f"/volumecontent/{volume['volumeID']}/{kind}?path=/walk", headers=headers)
        return volume

    @cached_property
    def secret_id(self):
        return call("POST", "/secrets", json={"name": "walk", "value": "v"})["secretID"]

    template_id = property(lambda self: self.build["templateID"])
    build_id = property(lambda self: self.build["buildID"])
    volume_id = property(lambda self: self.volume["volumeID"])
    alias = property(lambda self: self.build["names"][0])
    tag, hash_ = "default", "abc"

    def prepare(self, tried):
        """Create the resources that a listing must show or a request body refers to."""
        wanted = {
            "GET /sandboxes": "sandbox_id",
            "GET /v2/sandboxes": "sandbox_id",
            "GET /templates": "build",
            "GET /v2/templates": "build",
            "POST /templates/tags": "build",
            "DELETE /templates/tags": "build",
            "GET /secrets": "secret_id",
            "GET /volumes": "volume",
        }
        if name := "volume" if "volumeMounts" in tried else wanted.get(self.route):
            getattr(self, name)
        if self.route == "GET /snapshots":
            call("POST", f"/sandboxes/{self.sandbox_id}/snapshots")


def argument(kind, value):
    """Convert JSON to the type that the generated function takes."""
    if typing.get_origin(kind) in (typing.Union, list):
        inner = next(it for it in typing.get_args(kind) if it.__name__ not in ("Unset", "NoneType"))
        return [argument(inner, it) for it in value] if kind.__origin__ is list else argument(inner, value)
    if kind is datetime.datetime:
        return kind.fromisoformat(value)
    return kind.from_dict(value) if attrs.has(kind) else kind(value)


def requests(function, in_path):
    """For each call to make: the path of the field that it tests, and its keyword arguments."""
    hints, least, tries = hints_of(function), {}, []
    for name, parameter in inspect.signature(function).parameters.items():
        if name in in_path:
            continue
        if getattr(hints[name], "__name__", "") == "File":
            least[name] = hints[name](io.BytesIO())
            continue
        each = [(path, argument(hints[name], value)) for path, value in values(hints[name], name)]
        if parameter.default is parameter.empty:
            least[name] = each.pop(0)[1]
        tries += [(path if name == "body" else (name, *path), {name: value}) for path, value in each]
    return [((), least), *((path, least | more) for path, more in tries)]


def walk(package, module, report):
    source = inspect.getsource(module)
    method, path = re.search(r'"method": "(\w+)",\s+"url": f?"(.+?)"', source).groups()
    route, in_path = f"{method.upper()} {path}", re.findall(r"{(\w+)}", path)
    report["routes"].append(route)
    for tried, arguments in requests(module._get_kwargs, in_path):
        report["requests"] += 1
        with Resources(route) as resources:
            resources.prepare(tried)
            arguments = arguments | {name: getattr(resources, name) for name in in_path}
            if "sandbox_ids" in arguments:
                arguments["sandbox_ids"] = [resources.sandbox_id]
            token = resources.volume["token"] if package is volumes else KEY
            client = package.AuthenticatedClient(URL, token=token, timeout=120)
            with client:
                response = client.get_httpx_client().request(**module._get_kwargs(**arguments))
            what = f"{route} {'.'.join(tried)}".strip()
            if response.is_success:
                try:
                    client.raise_on_unexpected_status = True
                    module._parse_response(client=client, response=response)
                except Exception as error:
                    report["faults"].append(f"{what}: the client raised {error!r}")
            elif is_refusal(response, tried):
                report["refused"].append(
                    next(it for it in tried if normalize(it) in normalize(response.text))
                )
            else:
                report["faults"].append(f"{what}: {response.text}")


def is_refusal(response, tried):
    error = response.json()
    named = any(normalize(name) in normalize(error["message"]) for name in tried)
    return response.status_code == 400 and error["error_code"] != "unknown_field" and named


report = {"routes": [], "requests": 0, "faults": [], "refused": [], "models": {}}
for package in control, volumes:
    api = importlib.import_module(f"{package.__name__}.api")
    for found in pkgutil.walk_packages(api.__path__, f"{api.__name__}."):
        if not found.ispkg:
            walk(package, importlib.import_module(found.name), report)
    for name, model in vars(importlib.import_module(f"{package.__name__}.models")).items():
        if inspect.isclass(model) and attrs.has(model):
            report["models"][name] = wire_names(model)
print(json.dumps(report))
