"""Installs other vendors' clients, each in its own directory, because their dependencies conflict."""

import hashlib
import os
import re
import subprocess
import sys
from pathlib import Path

from sandlot.backends.local.host import build_atomically
from tests.support import debian13
from tests.support.host import CACHE
from tests.support.network import run_online
from tests.support.packages import ensure_installed

# Set by scripts/test-newest-clients. It is empty at the start of each run, so no stale release is reused.
NEWEST_CLIENTS_DIR = os.environ.get("NEWEST_CLIENTS_DIR")

_PIN = re.compile(r"(==|(?<=.)@)\d[\w.]*$")


def updatable_pins(*requirements):
    """Pins of today's releases, as `e2b==2.68.0` or `e2b@2.62.1`. scripts/test-newest-clients lifts them.

    An old release that must keep working is pinned without this function.
    """
    return [_PIN.sub("", each) if NEWEST_CLIENTS_DIR else each for each in requirements]


def _install_dir(interpreter, requirements):
    pinned = all(_PIN.search(each) for each in requirements)
    parent = Path(NEWEST_CLIENTS_DIR) if NEWEST_CLIENTS_DIR and not pinned else CACHE / "vendors"
    return parent / hashlib.sha256(repr((interpreter, *requirements)).encode()).hexdigest()[:16]


def python_packages(*requirements):
    """A directory for PYTHONPATH that holds these, installed at the first call."""
    target = _install_dir(sys.version, requirements)
    with build_atomically(target) as scratch:
        if scratch:
            pip = [sys.executable, "-m", "pip", "install", "--quiet", "--disable-pip-version-check"]
            run_online([*pip, "--target", scratch, *requirements])
    return target


def node_packages(*requirements):
    """A directory whose node_modules holds these, installed at the first call."""
    ensure_installed(node="nodejs", npm="npm")
    target = _install_dir("node", requirements)
    # Given a bare name, npm prefers a release that suits the machine's Node.js to the newest one.
    wanted = [each if "@" in each[1:] else f"{each}@latest" for each in requirements]
    with build_atomically(target) as scratch:
        if scratch:
            options = ["--silent", "--no-audit", "--no-fund", "--ignore-scripts"]
            run_online(["npm", "install", *options, "--prefix", scratch, *wanted])
    return target


def run_python(requirements, *arguments, **variables):
    """Run Python with only these packages and variables. Returns its stdout; it must succeed."""
    env = {"PATH": os.environ["PATH"], "PYTHONPATH": str(python_packages(*requirements)), **variables}
    result = subprocess.run([sys.executable, "-S", *arguments], env=env, capture_output=True, text=True)
    assert result.returncode == 0, result.stdout + result.stderr
    return result.stdout


def python313_packages(*requirements, as_of):
    """As `python_packages`, for `debian13.python()`. It is for programs with a hundred dependencies.

    So it uses uv, which is faster than pip, and takes no release that is newer than the date `as_of`.
    """
    target = _install_dir(f"3.13 {as_of}", requirements)
    with build_atomically(target) as scratch:
        if scratch:
            uv = [python_packages("uv==0.13.15") / "bin/uv", "pip", "install", "--quiet", "--no-cache"]
            frozen = ["--exclude-newer", as_of] if target.is_relative_to(CACHE / "vendors") else []
            run_online([*uv, "--python", debian13.python(), "--target", scratch, *frozen, *requirements])
    return target
