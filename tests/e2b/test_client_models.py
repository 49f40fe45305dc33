"""The server serves or refuses by name every field of E2B's generated clients, and sends all they need."""

import json
import re
from pathlib import Path

import pytest

from tests.e2b import protocol
from tests.e2b.releases import PYTHON, npm_modules, offline
from tests.support.server import running_server
from tests.support.vendors import python_packages, run_python

CLIENT_SCRIPTS = Path(__file__).with_name("client_scripts")

pytestmark = [pytest.mark.slow, pytest.mark.timeout(900)]

# Each for at least one of its values. docs/reference/compatibility.md gives the reasons.
REFUSED = {
    "autoPause",
    "cursor",
    "egressProxy",
    "exposeLocalhostPorts",
    "fromImageRegistry",
    "httpsPorts",
    "iam",
    "memory",
    "public",
    "randomizedPlaceholder",
    "teamID",
    "team_id",
}


@pytest.fixture(scope="module")
def report():
    python_packages(*PYTHON)
    with offline(), running_server(pool_size=1, stop_grace=0) as server:
        given = protocol.variables(server.url, server.client().new_key())
        return json.loads(run_python(PYTHON, CLIENT_SCRIPTS / "models.py", **given))


def test_pythons_rest_client(report):
    print(len(report["routes"]), "routes,", report["requests"], "requests, refused:", set(report["refused"]))
    assert len(report["routes"]) > 50
    assert not report["faults"], "\n".join(report["faults"])
    assert set(report["refused"]) == REFUSED


def test_the_runtimes_services(shared):
    requests = json.loads(run_python(PYTHON, CLIENT_SCRIPTS / "services.py"))
    assert len({path for path, _, _ in requests}) >= 17
    for path, kind, message in requests:
        body = json.dumps(message).encode() if kind == "unary" else protocol.frame(message)
        answer = shared.envd.post(path, content=body).content.decode(errors="replace")
        assert not re.search("unknown field|no route|is required|must be|needs an? (API )?key", answer), path
        if path.endswith("/MakeDir"):  # a watch on it would never end
            shared.files("Remove", **message)


def members(text, depth):
    """The named blocks of a TypeScript declaration at this depth of indentation."""
    indent = "  " * depth
    return re.findall(rf'^{indent}"?([^\s"?:]+)"?\??: [^\n]*{{\n(.*?)^{indent}}}', text, re.M | re.S)


@pytest.fixture(scope="module")
def declarations():
    return (npm_modules() / "e2b/dist/index.d.ts").read_text()


def test_the_routes_of_npms_sdk_and_of_the_command_line(declarations, server, tenant):
    routes = {
        (method.upper(), path)
        for path, block in members(declarations, 1)
        for method in re.findall(r"^    (get|put|post|patch|delete): ", block, re.M)
        if path.startswith("/")
    }
    for program in "e2b/dist/index.js", "@e2b/cli/dist/index.js":
        text = (npm_modules() / program).read_text()
        routes |= set(re.findall(r"\.(GET|PUT|POST|PATCH|DELETE)\([\"`](/[^\"`]+)", text))
    assert len(routes) > 50
    for method, path in sorted(routes):
        answer = tenant.request(method, re.sub("{.*?}", "absent", path), content=b"[]").text
        assert "there is no route" not in answer, answer


def test_npms_models_have_no_field_that_pythons_lack(declarations, report):
    """This shows that the test of the Python client has covered every field."""
    schemas = [
        it for name, block in members(declarations, 1) if name == "schemas" for it in members(block, 2)
    ]
    fields = {name: set(re.findall(r"^      (\w+)\??:", block, re.M)) for name, block in schemas}
    shared = fields.keys() & report["models"].keys()
    assert len(shared) > 50
    assert {(name, it) for name in shared for it in fields[name] - set(report["models"][name])} == set()
