"""Selects the files of a build context by the rules of `.dockerignore`.

A regular expression would backtrack exponentially on a pattern such as *a*a*a*a*a*a*b. So all patterns are
compiled to one NFA, which is simulated with one bit per state.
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
_WINDOWS_SEPARATOR = re.compile(r"(?<=[^!\\/])\\(?![\\ ])|\\(?=\w)")
# Not the `#` of a name such as `notes #1.txt` or `* #*`, nor one inside brackets.
_TRAILING_COMMENT = re.compile(r"\s+#(?![\d*?[]|[^[]*\]).*")
_RANGE = re.compile(r"(\\.|.)(?:-(\\.|.))?", re.DOTALL)


class _State(NamedTuple):
    advances: Callable[[str], bool] = lambda _: False  # characters that lead to the next state
    loops: Callable[[str], bool] = lambda _: False  # characters that may stay in this state
    skips: int = 0  # how many following states are reachable without a character


_STAR = _State(loops="/".__ne__, skips=1)
_DIRECTORIES = _State(skips=2), _State("/".__eq__, bool)  # nothing, or anything up to a slash
_EVERYTHING = _State(loops=bool, skips=1)
_MATCHED = _State("/".__eq__), _State(loops=bool)  # a path, and all below it


class DockerIgnore:
    """Patterns are relative to the context's root, and the last matching pattern wins."""

    def __init__(self, text: str) -> None:
        states: list[_State] = []
        self._starts = self._excluding = self._reincluding = 0
        self._reinclude_prefixes = []  # the literal prefix of each `!` pattern
        for number, line in _patterns(text):
            glob = posixpath.normpath(line.removeprefix("!").strip()).lstrip("/")
            self._starts |= 1 << len(states)
            try:
                states += [*_compile_glob(glob), *_MATCHED]
            except ValueError:
                raise InvalidRequest(
                    f".dockerignore, line {number}: {line[:200]!r} is not a valid pattern."
                ) from None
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
        active = self._starts
        for char in name:
            advancing, looping = self._transitions(char)
            if not (active := self._with_skips((active & advancing) << 1 | active & looping)):
                break
        return active & self._excluding > active & self._reincluding  # a later pattern has higher bits

    def _with_skips(self, at: int) -> int:
        while (more := at | (at & self._skip_one) << 1 | (at & self._skip_two) << 2) != at:
            at = more
        return at

    def walk(self, directory: Path, prefix: str = "") -> Iterator[Path]:
        """Yield the included paths and their parent directories, each directory before its contents."""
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
        """Return whether a `!` pattern could match below `prefix`.

        An excluded directory may be huge or unreadable, so it is opened only if one could.
        """
        return any(stem.startswith(prefix) or prefix.startswith(stem) for stem in self._reinclude_prefixes)


def _patterns(text: str) -> Iterator[tuple[int, str]]:
    """Yield (line number, pattern). A byte-order mark inside a line marks the start of an appended file."""
    for number, whole in enumerate(text.split("\n"), 1):
        for line in whole.split("\ufeff"):
            if not line.startswith("#") and (line := line.strip()):
                yield from (
                    (number, each) for each in dict.fromkeys([line, *_alternative_patterns(line)]) if each
                )


def _alternative_patterns(line: str) -> Iterator[str]:
    """Yield what the author may have meant, where Docker would match nothing and upload the file."""
    line = re.sub(r"[\u200b\u2060]", "", _TRAILING_COMMENT.sub("", line))  # invisible characters
    if quoted := re.fullmatch(rf"([\"'{CURLY_QUOTES}])(.+)[\"'{CURLY_QUOTES}]", line):  # from `echo` in cmd
        line = quoted[2]
    variants = [line, line.replace("\u00a0", " ")]
    if "[" in line:  # the other forms would change what the brackets match
        yield from variants
        return
    for form in *variants, _WINDOWS_SEPARATOR.sub("/", line):
        yield from (form, unicodedata.normalize("NFC", form), unicodedata.normalize("NFD", form))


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
