"""System packages that only some tests need."""

import subprocess
from pathlib import Path

ROOT = Path(__file__).parents[2]


def ensure_installed(**packages):
    """Install the package of each missing program, as in `ensure_installed(node="nodejs")`."""
    pairs = [f"{program}:{package}" for program, package in packages.items()]
    subprocess.run(["bash", "-c", '. scripts/setup.sh; need "$@"', "need", *pairs], cwd=ROOT, check=True)
