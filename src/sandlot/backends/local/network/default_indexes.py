"""Finds the default package indexes of the host's pip and npm.

A company's DNS may point those names at its mirror. The names are read from each tool's source, because
running the tools would double the server's start time. A missing tool has no indexes.
"""

import importlib.util
import re
import shutil
from pathlib import Path

_NPM_DEFINITIONS = (
    "node_modules/@npmcli/config/lib/definitions/definitions.js",
    "lib/utils/config/definitions.js",  # before npm 9.8
    "../@npmcli/config/lib/definitions/definitions.js",  # the layout in distribution packages
)


def pip_urls() -> list[str]:
    """Return the URLs of pip's default index and of its file host."""
    spec = importlib.util.find_spec("pip")
    source = Path(spec.origin).parent if spec and spec.origin else Path("/usr/lib/python3/dist-packages/pip")
    pattern = r'^PyPI = PackageIndex\(\s*"(\S+)",\s*file_storage_domain="(\S+)"'
    match = _search(source / "_internal/models/index.py", pattern)
    return [match[1], f"https://{match[2]}"] if match else []


def npm_urls() -> list[str]:
    program = shutil.which("npm")
    for name in _NPM_DEFINITIONS:
        file = Path(program or "").resolve().parent.parent / name
        if program and (match := _search(file, r"\('registry', \{\s*default: '(\S+)'")):
            return [match[1]]
    return []


def _search(file: Path, pattern: str) -> re.Match[str] | None:
    try:
        return re.search(pattern, file.read_text(errors="replace"), re.MULTILINE)
    except OSError:
        return None
