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


class _State(NamedTuple):
    advances: Callable[[str], bool] = lambda _: False  # which characters take a name to the next place
    loops: Callable[[str], bool] = lambda _: False  # and which may leave it here
    skips: int = 0  # how many of the next places it reaches with no character


_STAR = _State(loops="/".__ne__, skips=1)
_DIRECTORIES = _State(skips=2), _State("/".__eq__, bool)  # nothing, or anything up to a slash
_EVERYTHING = _State(loops=bool, skips=1)
_MATCHED = _State("/".__eq__), _State(loops=bool)  # a path, and all below it


class DockerIgnore:
    """A pattern starts at the directory's top, and the last one that matches decides."""

    def __init__(self, text: str) -> None:
        states: list[_State] = []
        self._starts = self._excluding = self._reincluding = 0
        self._reinclude_prefixes = []  # what the matches of each exception start with
        for number, line in _patterns(text):
            glob = posixpath.normpath(line.removeprefix("!").strip()).lstrip("/")
            self._starts |= 1 << len(states)
            try:
                states += [*_compile_glob(glob), *_MATCHED]
            except ValueError:
                raise InvalidRequest(f".dockerignore, line {number}: {line[:200]!r} is no pattern.") from None
            if line.startswith("!"):
                self._reincluding |= 0b11 << len(states) - 2
                self._reinclude_prefixes.append(re.split(r"[*?[\\]", glob)[0])
            else:
                self._excluding |= 0b11 << len(states) - 2
        self._skip_one, self._skip_two = (_bits(each.skips >= far for each in states) for far in (1, 2))
        self._starts = self._with_skips(self._starts)

        @cache
        def transitions(char: str) -> tuple[int, int]:
            return _bits(each.advances(char) for each in states), _bits(each.loops(char) for each in states)

        self._transitions = transitions

    def excludes(self, name: str) -> bool:
        at = self._starts
        for char in name:
            advancing, looping = self._transitions(char)
            if not (at := self._with_skips((at & advancing) << 1 | at & looping)):
                break
        return at & self._excluding > at & self._reincluding  # a later pattern has higher bits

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
                is_directory
                and self._may_reinclude(f"{name}/")
                and (kept := list(self.walk(path, f"{name}/")))
            ):
                yield from (path, *kept)

    def _may_reinclude(self, prefix: str) -> bool:
        """An excluded directory may be huge or unreadable, so it is opened only for a reason."""
        return any(stem.startswith(prefix) or prefix.startswith(stem) for stem in self._reinclude_prefixes)


def _patterns(text: str) -> Iterator[tuple[int, str]]:
    """With their line numbers. A byte-order mark inside a line is where another file was appended."""
    for number, whole in enumerate(text.split("\n"), 1):
        for line in whole.split("\ufeff"):
            if not line.startswith("#") and (line := line.strip()):
                yield from (
                    (number, each) for each in dict.fromkeys([line, *_alternative_patterns(line)]) if each
                )


def _alternative_patterns(line: str) -> Iterator[str]:
    """What its author may have meant, where Docker would match nothing and so ship the file."""
    line = re.sub(r"\s+#.*|[\u200b\u2060]", "", line)  # a comment after the pattern; invisible characters
    if quoted := re.fullmatch(rf"([\"'{CURLY_QUOTES}])(.+)[\"'{CURLY_QUOTES}]", line):  # from `echo` in cmd
        line = quoted[2]
    variants = [line, line.replace("\u00a0", " ")]
    if "[" not in line:
        variants.append(_WINDOWS_SEPARATOR.sub("/", line))
    for each in variants:
        yield from (each, unicodedata.normalize("NFC", each), unicodedata.normalize("NFD", each))


def _bits(flags: Iterable[bool]) -> int:
    return int("".join("01"[flag] for flag in flags)[::-1] or "0", 2)


def _compile_glob(glob: str) -> Iterator[_State]:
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
            yield _State(_character_class(token[1:-1]))
        else:
            yield _State("/".__ne__ if token == "?" else token[-1].__eq__)
        previous = token


def _character_class(inside: str) -> Callable[[str], bool]:
    ranges = [(low[-1], (high or low)[-1]) for low, high in _RANGE.findall(inside.removeprefix("^"))]
    if not ranges or any(low > high for low, high in ranges):
        raise ValueError("a bracket is left open, or holds nothing")
    return lambda char: char != "/" and any(low <= char <= high for low, high in ranges) != (inside[0] == "^")
