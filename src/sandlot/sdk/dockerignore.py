"""Which files of a directory a build gets, by the rules of `.dockerignore`.

A regular expression would backtrack without end on a pattern such as *a*a*a*a*a*a*b. So the patterns are
laid end to end as places, each a bit of one number, and a name moves through all of them at once.
"""

import posixpath
import re
import unicodedata
from collections.abc import Callable, Iterable, Iterator
from functools import cache
from pathlib import Path
from typing import NamedTuple

from sandlot.sdk.errors import InvalidRequest
from sandlot.settings.text import CURLY_QUOTES

_TOKEN = re.compile(r"\*\*/?|\[\^?(?:\\.|[^\]\\])+\]|\\.|.", re.DOTALL)
# Not before a character that has a reason to be escaped, or `\*` alone would exclude everything.
_WINDOWS_SEPARATOR = re.compile(r"(?<=[^!\\])\\(?![\\ ])|\\(?=\w)")
_RANGE = re.compile(r"(\\.|.)(?:-(\\.|.))?", re.DOTALL)


class _Place(NamedTuple):
    leads_on: Callable[[str], bool] = lambda _: False  # which characters take a name to the next place
    holds: Callable[[str], bool] = lambda _: False  # and which may leave it here
    skips: int = 0  # how many of the next places it reaches with no character


_STAR = _Place(holds="/".__ne__, skips=1)
_DIRECTORIES = _Place(skips=2), _Place("/".__eq__, bool)  # nothing, or anything up to a slash
_EVERYTHING = _Place(holds=bool, skips=1)
_MATCHED = _Place("/".__eq__), _Place(holds=bool)  # a path, and all below it


class Ignore:
    """A pattern starts at the directory's top, and the last one that matches decides."""

    def __init__(self, text: str) -> None:
        places: list[_Place] = []
        self._starts = self._excluding = self._excepting = 0
        self._stems = []  # what the matches of each exception start with
        for number, line in _patterns(text):
            glob = posixpath.normpath(line.removeprefix("!").strip()).lstrip("/")
            self._starts |= 1 << len(places)
            try:
                places += [*_places(glob), *_MATCHED]
            except ValueError:
                raise InvalidRequest(f".dockerignore, line {number}: {line[:200]!r} is no pattern.") from None
            if line.startswith("!"):
                self._excepting |= 0b11 << len(places) - 2
                self._stems.append(re.split(r"[*?[\\]", glob)[0])
            else:
                self._excluding |= 0b11 << len(places) - 2
        self._skip_one, self._skip_two = (_bits(each.skips >= far for each in places) for far in (1, 2))
        self._starts = self._with_skips(self._starts)

        @cache
        def moves(char: str) -> tuple[int, int]:
            return _bits(each.leads_on(char) for each in places), _bits(each.holds(char) for each in places)

        self._moves = moves

    def excludes(self, name: str) -> bool:
        at = self._starts
        for char in name:
            leading, holding = self._moves(char)
            if not (at := self._with_skips((at & leading) << 1 | at & holding)):
                break
        return at & self._excluding > at & self._excepting  # a later pattern has higher bits

    def _with_skips(self, at: int) -> int:
        while (more := at | (at & self._skip_one) << 1 | (at & self._skip_two) << 2) != at:
            at = more
        return at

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
        return any(stem.startswith(prefix) or prefix.startswith(stem) for stem in self._stems)


def _patterns(text: str) -> Iterator[tuple[int, str]]:
    """With their line numbers. A byte-order mark inside a line is where another file was appended."""
    for number, whole in enumerate(text.split("\n"), 1):
        for line in whole.split("\ufeff"):
            if not line.startswith("#") and (line := line.strip()):
                yield from ((number, each) for each in dict.fromkeys([line, *_other_readings(line)]) if each)


def _other_readings(line: str) -> Iterator[str]:
    """What its author may have meant, where Docker would match nothing and so ship the file."""
    line = re.sub(r"\s+#.*|[\u200b\u2060]", "", line)  # a comment after the pattern; invisible characters
    if quoted := re.fullmatch(rf"([\"'{CURLY_QUOTES}])(.+)[\"'{CURLY_QUOTES}]", line):  # from `echo` in cmd
        line = quoted[2]
    readings = [line, line.replace("\u00a0", " ")]
    if "[" not in line:
        readings.append(_WINDOWS_SEPARATOR.sub("/", line))
    for each in readings:
        yield from (each, unicodedata.normalize("NFC", each), unicodedata.normalize("NFD", each))


def _bits(flags: Iterable[bool]) -> int:
    return int("".join("01"[flag] for flag in flags)[::-1] or "0", 2)


def _places(glob: str) -> Iterator[_Place]:
    previous = ""
    for match in _TOKEN.finditer(glob):
        token = match[0]
        if token == "**" and match.end() == len(glob):
            yield _EVERYTHING
        elif token.startswith("**"):
            yield from () if previous.startswith("**") else _DIRECTORIES
        elif token == "*":
            yield _STAR
        elif token.startswith("["):
            yield _Place(_one_of(token[1:-1]))
        else:
            yield _Place("/".__ne__ if token == "?" else token[-1].__eq__)
        previous = token


def _one_of(inside: str) -> Callable[[str], bool]:
    ranges = [(low[-1], (high or low)[-1]) for low, high in _RANGE.findall(inside.removeprefix("^"))]
    if not ranges or any(low > high for low, high in ranges):
        raise ValueError("a bracket is left open, or holds nothing")
    return lambda char: char != "/" and any(low <= char <= high for low, high in ranges) != (inside[0] == "^")
