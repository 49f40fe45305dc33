"""Prints, as JSON, requests for each method of the runtime's protobuf services, with every field set."""

import json

from e2b.envd.filesystem import filesystem_pb
from e2b.envd.process import process_pb
from protobuf import DescEnum, DescMessage

SCALARS = {"STRING": "absent", "BYTES": "", "BOOL": True}


def sample(kind, choice):
    if isinstance(kind, DescMessage):
        return {field.json_name: value_of(field.value, choice) for field in kind.fields}
    if isinstance(kind, DescEnum):
        names = [value.name for value in kind.values if value.number]
        return names[choice % len(names)]
    return SCALARS.get(kind.name, 1)


def value_of(value, choice):
    if hasattr(value, "key"):
        return {"KEY": sample(value.value, choice)}
    if hasattr(value, "element"):
        return [sample(value.element, choice)]
    return sample(
        next(getattr(value, it) for it in ("message", "enum", "scalar") if hasattr(value, it)), choice
    )


requests = [
    [f"/{service.type_name}/{method.name}", method.method_kind, sample(method.input, choice)]
    for module in (filesystem_pb, process_pb)
    for service in module.desc().services
    for method in service.methods
    for choice in range(4)
]
print(json.dumps(requests))
