"""A script that sends requests generated from the OpenAPI document, by Schemathesis and from edge values.

The requests contain arbitrary URLs and host names, so it runs only in a loopback-only network.
"""

import json
import sys
from collections import Counter
from contextlib import closing, suppress
from pathlib import Path
from urllib.parse import quote

import httpx
import requests
import schemathesis
from hypothesis import HealthCheck, Phase, given, seed, settings
from hypothesis.errors import Unsatisfiable
from schemathesis.specs.openapi.checks import response_schema_conformance

from tests.fuzz.resources import VALID_BODIES, Resources, small_tar

# Each tells of what failed beyond the server: a registry, a small disk, a program that is not there.
EXPECTED_ERRORS = {"pull_failed", "disk_full", "main_command_failed"}
EDGE_VALUES = {
    "string": ["", "\0", "\n", "\u0130\u202e\U0001f600", "../" * 99, "a" * 5000, "http://[", "9" * 5000],
    "integer": [-1, 0, 2**31, 10**15, 2**64],
    "number": [-1, 1e-300, 10**15, 1e308],
    "date-time": ["0001-01-01T00:00:00+23:59", "9999-12-31T23:59:59-23:59"],
}


class FuzzRun:
    def __init__(self, url, key):
        self.url, self.resources, self.session = url, Resources(url, key), requests.Session()
        self.document = self.resources.operator.get("/v1/openapi.json").json()
        self.statuses, self.faults, self.served = Counter(), {}, set()

    def record_fault(self, what, cause):
        if what not in self.faults:
            self.faults[what] = cause
            print("FAULT", what, cause, file=sys.stderr)

    def check_response(self, case, response, read, request):
        """A stream may have no end, so only JSON is read."""
        operation, status = case.operation, response.status_code
        is_json = status != 204 and response.headers.get("content-type") == "application/json"
        body = json.loads(read()) if is_json else None
        self.statuses[f"{status // 100}xx"] += 1
        if status >= 500 and body["code"] not in EXPECTED_ERRORS:
            self.record_fault(f"{operation.label}: {status} {body['message'][:60]}", request)
        if status >= 300:
            return
        self.served.add(operation.label)
        try:
            if body is not None:
                case.validate_response(response, checks=[response_schema_conformance])
        except BaseExceptionGroup as failures:
            self.record_fault(f"{operation.label}: not as described", str(failures.exceptions)[:900])
        if operation.method.upper() in ("POST", "PUT"):
            self.resources.clean_up(operation.path)

    def fuzz_with_schemathesis(self, operation, mode, examples, start):
        headers = {"Authorization": f"Bearer {self.resources.client_for(operation.path).key}"}

        @seed(start)
        @settings(
            max_examples=examples,
            phases=[Phase.generate],
            database=None,
            deadline=None,
            suppress_health_check=list(HealthCheck),
        )
        @given(operation.as_strategy(mode, path_parameters=self.resources.parameters(operation.path)))
        def send(case):
            case.path_parameters = self.resources.parameters(operation.path)
            request = case.as_transport_kwargs(self.url, headers)
            # A request that cannot be spelled in HTTP is never sent, and one may ask to wait for ever.
            with (
                suppress(UnicodeError, requests.exceptions.InvalidHeader, requests.ReadTimeout),
                self.session.request(**request, stream=True, timeout=30) as response,
            ):
                self.check_response(
                    case, response, lambda: response.content, ascii([case.query, case.body])[:600]
                )

        with suppress(Unsatisfiable):  # nothing can be wrong with a request that takes nothing
            send()

    def fuzz_with_edge_values(self, operation, share, start):
        """A generated body fails at its first bad field. These have only one, so they reach more code."""
        raw, step = operation.definition.raw, operation.path.rpartition("/")[2]
        taken = raw.get("requestBody", {}).get("content", {})
        parameters = raw.get("parameters", [])
        good = {"params": {"path": "file"} if any(it["name"] == "path" for it in parameters) else {}}
        if "application/json" in taken:
            good["json"] = (
                VALID_BODIES["run-code"] if "run-code" in operation.path else VALID_BODIES.get(step, {})
            )
        elif taken:
            good["content"] = small_tar()
        changes = [
            (it["in"], it["name"], value) for it in parameters for value in self.edge_values(it["schema"])
        ]
        changes += [
            ("body", "", value) for value in self.edge_values(taken.get("application/json", {}).get("schema"))
        ]
        for place, name, value in [("", "", None), *changes[start % share :: share]]:
            request, ids = dict(good), self.resources.parameters(operation.path)
            if place == "path":
                ids[name] = quote(str(value), safe="") or "%20"
            elif place == "query":
                request["params"] = good["params"] | {name: value}
            elif place == "header":
                request["headers"] = {name: quote(str(value))}
            elif place == "body":
                request["json"] = good["json"] | value if isinstance(value, dict) else value
            client, path = self.resources.client_for(operation.path), operation.path.format(**ids)
            with suppress(httpx.ReadTimeout):
                sending = client.build_request(operation.method, path, **request, timeout=30)
                with closing(client.send(sending, stream=True)) as response:
                    case = operation.Case(path_parameters=ids)
                    self.check_response(case, response, response.read, ascii([name, value])[:300])

    def edge_values(self, schema):
        """Values that match the schema, each with one unusual leaf."""
        if not schema:
            return []
        if "$ref" in schema:
            return self.edge_values(self.document["components"]["schemas"][schema["$ref"].rpartition("/")[2]])
        if "anyOf" in schema:
            return [value for each in schema["anyOf"] for value in self.edge_values(each)]
        if "enum" in schema or "const" in schema:
            return schema.get("enum", [])
        if schema.get("type") == "array":
            return [[], *([value] for value in self.edge_values(schema.get("items")))]
        if fields := schema.get("properties"):
            return [{name: value} for name, field in fields.items() for value in self.edge_values(field)]
        if isinstance(inner := schema.get("additionalProperties"), dict):
            values = self.edge_values(inner)
            return [*({"a": value} for value in values), *({key: "a"} for key in EDGE_VALUES["string"])]
        return EDGE_VALUES.get(schema.get("format")) or EDGE_VALUES.get(schema.get("type"), [])


def main(url, key, effort, start):
    schemathesis.serializer.alias("application/x-tar", "application/octet-stream")
    routes = Path("/proc/net/route").read_text().splitlines()[1:]
    assert not routes, "run this through its test, in a network namespace with no way out"
    run, effort, start = FuzzRun(url, key), int(effort), int(start)
    operations = [each.ok() for each in schemathesis.openapi.from_dict(run.document).get_all_operations()]
    for operation in operations:
        print(operation.label, file=sys.stderr, flush=True)
        run.fuzz_with_edge_values(operation, max(8 // effort, 1), start)
        for mode in schemathesis.GenerationMode:
            run.fuzz_with_schemathesis(operation, mode, 2 * effort, start)
    unserved = sorted({operation.label for operation in operations} - run.served)
    report = {"faults": run.faults, "statuses": run.statuses, "operations": len(operations)}
    print(json.dumps(report | {"unserved": unserved}, indent=1))


if __name__ == "__main__":
    main(*sys.argv[1:])
