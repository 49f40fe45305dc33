"""`--help` must import little. benchmarks/cli.py measures its time."""

import subprocess
import sys

LOADED = """
import sys
before = set(sys.modules)
from sandlot.cli import main
try:
    main()
finally:
    print(*set(sys.modules) - before, file=sys.stderr)
"""
LIBRARIES = {"typer", "shellingham", "annotated_doc"}
OWN = [
    "model",
    "model.errors",
    "model.suggestions",
    "sdk",
    "sdk.errors",
    "settings",
    "settings.text",
    "settings.units",
]
HEAVY = {"asyncio", "concurrent", "email", "http", "logging", "sqlite3", "ssl", "tarfile", "tomllib"}


def test_help_imports_only_typer_and_the_commands():
    done = subprocess.run([sys.executable, "-c", LOADED, "--help"], capture_output=True, text=True)
    assert (done.returncode, done.stdout[:6]) == (0, "Usage:")
    modules = set(done.stderr.split())
    packages = {name.partition(".")[0] for name in modules}
    assert packages - sys.stdlib_module_names - LIBRARIES == {"sandlot"}
    assert packages & HEAVY == set()
    own = {name for name in modules if name.startswith("sandlot.") and not name.startswith("sandlot.cli")}
    assert own - {f"sandlot.{name}" for name in OWN} == set()
