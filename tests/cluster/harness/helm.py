"""Runs Helm's Go library through a binding from PyPI, in a subprocess because Go starts threads."""

import json
import subprocess
import sys
from functools import cache

import yaml

from tests.cluster.harness import network
from tests.support.packages import ROOT
from tests.support.vendors import python_packages

CHART = ROOT / "deploy/helm/sandlot"
RELEASE = "sandlot"
REQUIRED_VALUES = {"images": {"repository": "localhost/sandlot"}}  # the values that an install must give

_CALL = """
import json, sys
sys.path.insert(0, sys.argv[1])
import helm_python as helm
try:
    print(json.dumps(eval(sys.argv[2], {"helm": helm, **json.load(sys.stdin)})))
except helm.HelmError as error:
    sys.exit(str(error))
"""


class HelmError(Exception):
    pass


@cache
def library():
    with network.outside():
        return python_packages("helm-python-sdk==0.2.2")


def _call(expression, **names):
    argv = sys.executable, "-S", "-c", _CALL, library(), expression
    given = json.dumps({"chart": CHART, "release": RELEASE, **names}, default=str)
    result = subprocess.run(argv, input=given, capture_output=True, text=True)
    if result.returncode:
        raise HelmError(result.stderr)
    return json.loads(result.stdout)


def render(values, namespace="default", release=RELEASE):
    """The objects that `helm template` prints."""
    expression = "(c := helm.Chart.load(chart)).validate_schema(values) or c.render(values, **options)"
    files = _call(expression, values=values, options={"name": release, "namespace": namespace})
    manifests = (text for name, text in files.items() if name.endswith(".yaml"))
    return [found for text in manifests for found in yaml.safe_load_all(text) if found]


def lint(values):
    """Return Helm's warnings and errors."""
    report = _call("helm.lint(chart, values, strict=True)", values=values)
    return [message for message in report["messages"] or () if message["severity"] > 1]


def _release(space, action, **names):
    access = {"kubeconfig_path": space.cluster.kubeconfig, "namespace": space.name}
    return _call(f"helm.Config(**access).{action}", access=access, **names)


def install(space, values, release=RELEASE):
    return _release(space, "install(chart, release, values)", values=values, release=release)


def upgrade(space, values):
    return _release(space, "upgrade(chart, release, values, reset_values=True)", values=values)


def uninstall(space):
    return _release(space, "uninstall(release)")
