"""The native OpenAPI document keeps every released name, because generated clients depend on them."""

import json
import subprocess
import sys

import pytest

from tests.install.test_upgrade import unpack_release

pytestmark = pytest.mark.slow

RELEASE = "74e7dd5"
PRINT_DOCUMENT = """
import json
from sandlot.api.native import API
print(json.dumps(API.build(None).openapi()))
"""


def openapi_names(prefix=()):
    """Return the operations, parameters, schemas and fields of the `sandlot` that `prefix` selects."""
    document = json.loads(subprocess.check_output([*prefix, sys.executable, "-c", PRINT_DOCUMENT]))
    names = set()
    for path, operations in document["paths"].items():
        for method, operation in operations.items():
            names.add(f"{method} {path}: operation {operation['operationId']}")
            for parameter in operation.get("parameters", ()):
                names.add(f"{method} {path}: {parameter['in']} parameter {parameter['name']}")
    for name, schema in document["components"]["schemas"].items():
        names.add(f"schema {name}")
        names.update(f"schema {name}: field {field}" for field in schema.get("properties", ()))
    return names


def test_released_openapi_names_are_kept(tmp_path):
    released = openapi_names(unpack_release(RELEASE, tmp_path))
    assert "post /v1/sandboxes: operation create_sandbox" in released
    assert sorted(released - openapi_names()) == []
