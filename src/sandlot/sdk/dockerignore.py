"""Which files of a directory a build gets, by the rules of `.dockerignore`."""

import posixpath
import re
from collections.abc import Iterator
from pathlib import Path
from typing import NamedTuple

from sandlot.sdk.errors import InvalidRequest

_TOKEN = re.compile(r"\*\*/?|\[\^?(?:\\.|[^\]\\])+\]|\\.|.", re.DOTALL)
_WILDCARDS = {"*": "[^/]*", "?": "[^/]", "**": "(?:.*/)?", "**/": "(?:.*/)?"}


class _Rule(NamedTuple):
    pattern: re.Pattern[str]  # it matches a path, and all below it
    excludes: bool
    stem: str  # what every match starts with


class Ignore:
    """A pattern starts at the directory's top, and the last one that matches decides."""

    def __init__(self, text: str) -> None:
        self._rules = []
        for number, line in enumerate(text.split("\n"), 1):
            if line.startswith("#") or not (line := line.strip()):
                continue
            glob = posixpath.normpath(line.removeprefix("!").strip()).lstrip("/")
            try:
                pattern = re.compile(f"{_translate(glob)}(?:/.*)?", re.DOTALL)
            except re.error:
                raise InvalidRequest(f".dockerignore, line {number}: {line!r} is no pattern.") from None
            self._rules.append(_Rule(pattern, not line.startswith("!"), re.split(r"[*?[\\]", glob)[0]))

    def excludes(self, name: str) -> bool:
        return next((rule.excludes for rule in reversed(self._rules) if rule.pattern.fullmatch(name)), False)

    def walk(self, directory: Path, prefix: str = "") -> Iterator[Path]:
        """What is not excluded, with the directories that lead to it, each before its content."""
        for path in sorted(directory.iterdir()):
            name = prefix + path.name
            is_directory = path.is_dir() and not path.is_symlink()
            if not self.excludes(name):
                yield path
                if is_directory:
                    yield from self.walk(path, f"{name}/")
            elif (
                is_directory and self._may_except(f"{name}/") and (kept := list(self.walk(path, f"{name}/")))
            ):
                yield from (path, *kept)

    def _may_except(self, prefix: str) -> bool:
        """An excluded directory may be huge or unreadable, so it is opened only for a reason."""
        stems = (rule.stem for rule in self._rules if not rule.excludes)
        return any(stem.startswith(prefix) or prefix.startswith(stem) for stem in stems)


def _translate(glob: str) -> str:
    tokens = _TOKEN.findall(glob)
    if "[" in tokens:
        raise re.error("a bracket is left open")
    return "".join(
        ".*" if token == "**" and place == len(tokens) else _expression(token)
        for place, token in enumerate(tokens, 1)
    )


def _expression(token: str) -> str:
    if token.startswith("["):
        inside = re.sub(r"\\(.)|([\[&~|])", lambda match: re.escape(match[1] or match[2]), token[1:])
        return f"(?!/)[{inside}"
    return _WILDCARDS.get(token) or re.escape(token[-1])
