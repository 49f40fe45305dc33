"""Prints the public interface of the importable `sandlot` as JSON: the SDK, the commands and the MCP tools.

It runs against a released tree too, so it falls back to the internal names of that release.
"""

import importlib
import inspect
import json
import pkgutil
import re
import sys
from types import SimpleNamespace

import typer
from pydantic import BaseModel

import sandlot
from sandlot.cli import app
from sandlot.mcp.server import TOOLS


def describe_function(function):
    described = {"async": inspect.iscoroutinefunction(function)}
    for position, parameter in enumerate(inspect.signature(function).parameters.values()):
        if parameter.kind in (parameter.VAR_POSITIONAL, parameter.VAR_KEYWORD):
            described[parameter.kind.name] = True
            continue
        entry = {"position": position} if parameter.kind is not parameter.KEYWORD_ONLY else {}
        if parameter.default is parameter.empty:
            described[parameter.name] = entry | {"required": True}
        else:
            described[parameter.name] = entry | {"default": repr(parameter.default)}
    return described


def describe_class(cls):
    """Return the class's public members, and the text of their annotations."""
    own_classes = [base for base in cls.__mro__ if base.__module__.startswith("sandlot.")]
    members, annotations = {}, []
    for base in own_classes:
        fields = {name: kind for name, kind in inspect.get_annotations(base).items() if name[0] != "_"}
        members |= {name: {} for name in fields}
        annotations += fields.values()
    for name in {name for base in own_classes for name in vars(base)}:
        if name.startswith("model_") or re.match("_[a-z]", name):
            continue
        member = getattr(cls, name, None)
        if isinstance(member, property):
            members[name] = {}
            annotations += member.fget.__annotations__.values()
        elif inspect.isfunction(member) or inspect.ismethod(member):
            members[name] = describe_function(member)
            annotations += member.__annotations__.values() if name != "__init__" else ()
    if issubclass(cls, BaseModel):
        members |= {name: {"alias": field.alias} for name, field in cls.model_fields.items()}
    elif issubclass(cls, Exception):
        members["code"] = cls.code
        members["bases"] = {base.__name__: True for base in cls.__mro__}
    elif hasattr(cls, "__required_keys__"):
        members |= {name: {"required": True} for name in cls.__required_keys__}
    return members, repr(annotations)


def describe_sdk():
    """Describe the exported classes and every class that their members lead to, by module."""
    client = sandlot.Client("http://127.0.0.1:1", "unused")  # no request is sent
    box = sandlot.Sandbox(client, SimpleNamespace(id="unused"))
    attributes = {
        type(instance).__name__: {name: type(it) for name, it in vars(instance).items() if name[0] != "_"}
        for instance in (client, box)
    }
    classes = [getattr(sandlot, name) for name in sandlot.__all__]
    classes += [
        cls for it in attributes.values() for cls in it.values() if cls.__module__.startswith("sandlot.")
    ]
    described = {f"sandlot.{name}": {} for name in sandlot.__all__}
    for cls in classes:
        members, annotations = describe_class(cls)
        members |= {name: {} for name in attributes.get(cls.__name__, ())}
        for module_name, module in list(sys.modules.items()):
            # A class is listed under the module that defines it, and under any that only re-exports it.
            if module_name == cls.__module__ or (
                module_name.startswith("sandlot.sdk.") and cls.__name__ in vars(module).get("__all__", ())
            ):
                described[f"{module_name}.{cls.__name__}"] = members
        for module_name, name in re.findall(r"(sandlot\.sdk\.\w+)\.(\w+)", annotations):
            if (found := getattr(sys.modules[module_name], name)) not in classes:
                classes.append(found)
    return described


def describe_command(command):
    described = {name: describe_command(it) for name, it in getattr(command, "commands", {}).items()}
    arguments = [it for it in command.params if it.param_type_name == "argument" and not it.hidden]
    for parameter in command.params:
        entry = {
            "type": repr(parameter.type_descriptor.annotation),
            "range": [parameter.min, parameter.max],
            "default": repr(parameter.default),
            "nargs": parameter.nargs,
            "multiple": parameter.multiple,
        } | ({"required": True} if parameter.required else {})
        if parameter in arguments:
            described[f"argument {arguments.index(parameter)}"] = entry
        elif parameter.param_type_name == "option":
            described |= dict.fromkeys([*parameter.opts, *parameter.secondary_opts], entry)
    return described


def describe_tool(tool):
    definition = getattr(tool, "definition", None) or tool.described
    described = definition().model_dump(mode="json", exclude={"description"})
    for argument in described["input_schema"]["properties"].values():
        argument.pop("description", None)
    return described


if __name__ == "__main__":
    for module_info in pkgutil.iter_modules(importlib.import_module("sandlot.sdk").__path__):
        importlib.import_module(f"sandlot.sdk.{module_info.name}")
    build_app = getattr(app, "build_app", None) or app.assemble
    interface = {
        "file": sandlot.__file__,
        "sdk": describe_sdk(),
        "cli": describe_command(typer.main.get_command(build_app())),
        "mcp": {name: describe_tool(tool) for name, tool in TOOLS.items()},
    }
    json.dump(interface, sys.stdout)
