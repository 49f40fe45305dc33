"""The indexes that the host's pip and npm use when nothing is set.

A company's DNS may point those names at its mirror. They are read from each tool's own source, since to run
the tools would double the time that the server takes to start. A tool that is not found has none.
"""

import importlib.util
import re
import shutil
from pathlib import Path

_NPM_DEFINITIONS = (
    "node_modules/@npmcli/config/lib/definitions/definitions.js",
    "lib/utils/config/definitions.js",  # before npm 9.8
    "../@npmcli/config/lib/definitions/definitions.js",  # as distributions lay it out
)


def pip_urls() -> list[str]:
    """The index, and where its files lie."""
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
