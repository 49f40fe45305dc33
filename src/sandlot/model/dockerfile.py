"""A parser for single-stage Dockerfiles. Unsupported features are rejected by name."""

import json
import re
from collections.abc import Iterator, Mapping
from contextlib import suppress

from sandlot.model.builds import Recipe
from sandlot.model.errors import Invalid, suggest
from sandlot.model.templates import Program, Startup, Step
from sandlot.model.variables import escape, expand

_IGNORED_INSTRUCTIONS = ("EXPOSE", "LABEL", "MAINTAINER")  # they change nothing in a Docker container either
_SUPPORTED_INSTRUCTIONS = (
    "FROM",
    "RUN",
    "COPY",
    "ENV",
    "ARG",
    "WORKDIR",
    "USER",
    "SHELL",
    "CMD",
    "ENTRYPOINT",
    *_IGNORED_INSTRUCTIONS,
)
_UNSUPPORTED_INSTRUCTIONS = {
    "ADD": "Use COPY, or RUN with curl or tar.",
    "HEALTHCHECK": "Give the template a ready check.",
    "VOLUME": "Remove it: the whole disk persists, and volumes are mounted at create.",
    "ONBUILD": "Remove it.",
    "STOPSIGNAL": "Remove it: a stop sends SIGTERM.",
}
_IN_QUOTES = r'[^"\\]*(?:\\.[^"\\]*)*'  # matches runs of characters, because each group repeat costs memory
_WORD = re.compile(rf"""(?:\\.|"{_IN_QUOTES}"|'[^']*'|[^\s"'\\]+)+|(\S)""", re.DOTALL)
_QUOTED = re.compile(rf"""\\.|"({_IN_QUOTES})"|'([^']*)'""", re.DOTALL)
_FLAG = re.compile(r"--([\w-]+)=?(\S*)\s*")

_MAX_INSTRUCTION = 256 << 10  # characters
# An ARG's value and a SHELL's words are copied at each use, so a short text could make a huge recipe.
_MAX_TOTAL = 2 << 20
_WORD_OVERHEAD = 32


def parse_dockerfile(text: str, arguments: Mapping[str, str], files: str) -> Recipe:
    """Parse a Dockerfile. `arguments` gives ARG values, and `files` names the upload that COPY reads."""
    parser = _Parser(arguments, files)
    for number, line in _instructions(text):
        try:
            parser.parse_instruction(*[*line.split(None, 1), ""][:2])
        except (ValueError, Invalid) as error:
            raise _invalid_dockerfile(f"line {number}: {error}") from None
    if parser.image is None:
        raise _invalid_dockerfile("has no FROM. Begin it with one, such as FROM base.")
    if unused := sorted(set(arguments) - parser.declared):
        raise Invalid(f"build_args has {unused[0][:64]!r}, which no ARG declares.", field="build_args")
    start = parser.start_command()
    image = "" if parser.image == "base" else parser.image
    return Recipe(image, steps=tuple(parser.steps), startup=Startup(start=start))


def _invalid_dockerfile(message: str) -> Invalid:
    return Invalid(f"dockerfile {message}", code="bad_dockerfile", field="dockerfile")


def _instructions(text: str) -> Iterator[tuple[int, str]]:
    """Yield each instruction's first line number and its text, with continuation lines joined."""
    if "\0" in text or "\ufffd" in text:
        raise _invalid_dockerfile("is not UTF-8 text. Save it as UTF-8.")
    pending: list[str] = []
    first, at_top = 0, True
    for number, line in enumerate(re.split(r"\r\n|\r|\n", text.removeprefix("\ufeff")), 1):
        at_top = at_top and bool(re.match(r"\s*#\s*\w+\s*=", line))
        if at_top and re.match(r"\s*#\s*escape\s*=\s*`", line, re.IGNORECASE):
            raise _invalid_dockerfile(
                f"line {number}: the escape directive is not supported. Use backslashes."
            )
        if not line.strip() or line.lstrip().startswith("#"):
            continue
        first = first if pending else number
        pending.append(line.rstrip().removesuffix("\\"))
        if not line.rstrip().endswith("\\"):
            yield first, "".join(pending).strip()
            pending = []
    if last := "".join(pending).strip():
        yield first, last


def _unquote(word: str) -> str:
    """Remove a word's quotes, and escape the quoted text so that `expand` keeps it literal."""

    def inner(match: re.Match[str]) -> str:
        if match[1] is not None:  # inside double quotes, most backslashes are literal
            return re.sub(r"\\(.)", lambda it: it[0] if it[1] in '"$\\' else f"\\{it[0]}", match[1])
        return match[0] if match[2] is None else escape(match[2])

    expand(word := _QUOTED.sub(inner, word), {})  # reject a bad substitution now, while its line is known
    return word


def _parse_json_array(text: str) -> tuple[str, ...] | None:
    if re.match(r"\[\s*[\u201c\u201d\u201e]", text):
        raise ValueError("the list has curly quotes. Retype them as straight ones.")
    if text.startswith("[") and "\u00a0" in re.sub(f'"{_IN_QUOTES}"', "", text):
        raise ValueError("the list has a no-break space (U+00A0). Retype it as a plain one.")
    with suppress(ValueError, RecursionError):
        if isinstance(value := json.loads(text), list) and all(isinstance(it, str) for it in value):
            "".join(value).encode()
            return tuple(value)
    return None


class _Parser:
    def __init__(self, arguments: Mapping[str, str], files: str) -> None:
        self.image: str | None = None
        self.steps: list[Step] = []
        self.declared: set[str] = set()
        self._arguments = arguments
        self._files = files
        self._globals: dict[str, str] = {}  # the ARGs before FROM
        self._shell: tuple[str, ...] = ()
        self._commands: dict[str, Program] = {}
        self._total = 0

    def parse_instruction(self, keyword: str, rest: str) -> None:
        keyword = keyword.upper()
        if keyword in _UNSUPPORTED_INSTRUCTIONS:
            raise ValueError(f"{keyword} is not supported. {_UNSUPPORTED_INSTRUCTIONS[keyword]}")
        if keyword not in _SUPPORTED_INSTRUCTIONS:
            raise ValueError(
                f"{keyword[:32]!a} is not an instruction. {suggest(keyword[:32], _SUPPORTED_INSTRUCTIONS)}"
            )
        if self.image is None and keyword not in ("FROM", "ARG"):
            raise ValueError(f"{keyword} comes before FROM.")
        if len(rest) > _MAX_INSTRUCTION:
            raise ValueError(f"{keyword} is longer than 256 KiB. Put the text in a file, and copy that.")
        self._count_size(rest)
        flags, position = {}, 0
        while flag := _FLAG.match(rest, position):
            if keyword != "COPY" or flag[1] not in ("chown", "chmod"):
                raise ValueError(f"{keyword} --{flag[1][:32]} is not supported.")
            flags[flag[1]], position = _unquote(flag[2]), flag.end()
        if not (rest := rest[position:]):
            raise ValueError(f"{keyword} needs an argument.")
        if keyword in ("RUN", "COPY") and re.search(
            r"""(?:^|\s)\d?<<-?["']?[A-Za-z_]""", _QUOTED.sub("x", rest)
        ):
            raise ValueError(f"a here-document in {keyword} is not supported. Copy a file, or use printf.")
        match keyword:
            case "FROM":
                self._from(self._split_words(rest))
            case "RUN":
                self.steps.append(Step("run", command=self._parse_command(rest)))
            case "COPY":
                self._copy(rest, flags)
            case "ENV":
                self._env(rest)
            case "ARG":
                for word in self._split_words(rest):
                    self._arg(*word.partition("="))
            case "WORKDIR":
                self.steps.append(Step("workdir", path=_unquote(rest), expand=True))
            case "USER":
                self.steps.append(Step("user", user=_unquote(rest), expand=True))
            case "SHELL":
                if not (shell := _parse_json_array(rest)):
                    raise ValueError('SHELL takes a list, such as ["bash", "-c"].')
                self._shell = shell
            case "CMD" | "ENTRYPOINT":
                self._commands[keyword] = self._parse_command(rest)

    def start_command(self) -> Program:
        entrypoint, command = self._commands.get("ENTRYPOINT", ()), self._commands.get("CMD", ())
        if isinstance(entrypoint, str) or not entrypoint:
            return entrypoint or command or ""
        return (*entrypoint, *(("/bin/sh", "-c", command) if isinstance(command, str) else command))

    def _count_size(self, *words: str) -> None:
        self._total += sum(map(len, words)) + _WORD_OVERHEAD * len(words)
        if self._total > _MAX_TOTAL:
            raise ValueError("with its variables filled in, it grows past 2 MiB. Move text into files.")

    def _split_words(self, text: str) -> list[str]:
        words = []
        for match in _WORD.finditer(text):
            if match[1]:
                raise ValueError("a quote is not closed.")
            self._count_size("")
            words.append(match[0])
        return [_unquote(word) for word in words]

    def _parse_command(self, text: str) -> Program:
        if (argv := _parse_json_array(text)) is not None:
            return argv
        self._count_size(*self._shell)
        return (*self._shell, text) if self._shell else text

    def _from(self, words: list[str]) -> None:
        if self.image is not None:
            raise ValueError("a second FROM is not supported. Build it with Docker, and import the image.")
        if len(words) != 1 and (len(words) != 3 or words[1].upper() != "AS"):
            raise ValueError("FROM takes one image.")
        self.image = expand(words[0], self._globals)
        if self.image in ("", "scratch"):
            raise ValueError(f"FROM {self.image or 'with an empty name'} is not supported. Name an image.")

    def _copy(self, rest: str, flags: dict[str, str]) -> None:
        *sources, path = _parse_json_array(rest) or self._split_words(rest)
        if not sources:
            raise ValueError("COPY takes a source and a destination.")
        if not self._files:
            raise ValueError("COPY needs files. Upload a tar, and give its name as context.")
        if not re.fullmatch("[0-7]{3,4}", flags.get("chmod", "000")):
            raise ValueError("COPY --chmod takes an octal mode, such as 755.")
        mode, owner = int(flags["chmod"], 8) if "chmod" in flags else None, flags.get("chown", "")
        self.steps.append(
            Step(
                "copy", user=owner, path=path, files=self._files, sources=(*sources,), mode=mode, expand=True
            )
        )

    def _env(self, rest: str) -> None:
        first, *value = rest.split(None, 1)
        if "=" not in first and value and not value[0].startswith("="):
            env = {first: _unquote(value[0])}
        else:
            pairs = [word.partition("=") for word in self._split_words(rest)]
            if not all(name and equals for name, equals, _ in pairs):
                raise ValueError("ENV takes NAME=value, with no space around the =.")
            env = {name: value for name, _, value in pairs}
        self.steps.append(Step("env", env=env, expand=True))

    def _arg(self, name: str, equals: str, default: str) -> None:
        if not name:
            raise ValueError("ARG takes NAME or NAME=value, with no space around the =.")
        self.declared.add(name)
        given = self._arguments.get(name, None if equals else self._globals.get(name))
        if given is None and not equals:
            return
        value = default if given is None else escape(given)
        if self.image is None:
            value = self._globals[name] = expand(value, self._globals)
        else:
            self.steps.append(Step("arg", env={name: value}, expand=True))
        self._count_size(value)
