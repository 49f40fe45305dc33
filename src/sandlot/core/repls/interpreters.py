"""The built-in REPL languages, and how each is given a recognizable prompt."""

import json
from functools import cache
from importlib.resources import files

from sandlot.model.errors import Invalid, suggest
from sandlot.model.programs import PromptProtocol, ReplSpec

CELL_PREFIX = "%cell "  # followed by the code as a JSON string
# What an interpreter prints once it has read a cell. A terminal may drop the end of a long echo.
CELL_ACK = "\x06"
WRAPPED_LINE_PREFIX = "{ __sandlot_read "  # drivers/bash_repl.sh explains it

# Gives the driver globals and builtins of its own, and leaves no name in the user's.
_RUN_PYTHON_DRIVER = "exec(__import__('sys').argv.pop(1), {'__builtins__': dict(vars(__builtins__))})"
_BASH_ESCAPES = {code: f"\\x{code:02x}" for code in (*range(32), *b"'\\\x7f")}
# The hook moves itself after any hooks that the user's code has added.
_ZSH_SETUP = (
    "eval \"__sandlot() {{ PS1='{}''{}' PS2='{}''{}' RPS1=; unsetopt zle promptsp promptcr;"
    ' precmd_functions=(\\${{precmd_functions:#__sandlot}} __sandlot) }}"; precmd_functions=(__sandlot)'
)


def encode_cell(code: str) -> str:
    return CELL_PREFIX + json.dumps(code, ensure_ascii=False).replace("\x7f", "\\u007f")


def wrap_bash_line(line: str) -> str:
    read = f"{WRAPPED_LINE_PREFIX}'{line.translate(_BASH_ESCAPES)}'; }} 2>/dev/null"
    return f'{read}; \\builtin eval "$__sandlot_code"; {{ __sandlot_finish && :; }} 2>/dev/null'


@cache
def _driver(name: str) -> str:
    return (files("sandlot.core.repls") / "drivers" / name).read_text()


def find_interpreter(language: str, prompt: str, more: str) -> ReplSpec:
    """Return the REPL spec for a language. `more` is the continuation prompt.

    Neither prompt may contain a quote, a backslash, `$` or `%`.
    """

    def spec(
        *candidates: tuple[str, ...],
        prompts: tuple[str, ...] = (prompt, more),
        cells: bool = False,
        setup: str = "",
        **env: str,
    ) -> ReplSpec:
        return ReplSpec(PromptProtocol(language, prompts, cells=cells, setup=setup), candidates, env)

    python = ("-u", "-c", _RUN_PYTHON_DRIVER, _driver("python_repl.py"), prompt, more, CELL_PREFIX)
    node = ("-e", _driver("node_repl.cjs"), prompt)
    lua = ("-i", "-e", f"_PROMPT='{prompt}' _PROMPT2='{more}'")
    known = {
        "python": spec(("python3", *python), ("python", *python), cells=True),
        # Without job control, a signal to the shell's group reaches what it runs.
        "bash": ReplSpec(
            PromptProtocol(language, (prompt, more, f"(shell) {prompt}", f"(shell) {more}"), wrapped=True),
            (("bash", "--norc", "--noediting", "+H", "-i"),),
            {"PROMPT_COMMAND": f"PS1='{prompt}' PS2='{more}'\n{_driver('bash_repl.sh')}"},
        ),
        "zsh": spec(
            ("zsh", "-f", "+Z", "+m", "+o", "promptsp", "+o", "promptcr", "-i"),
            setup=_ZSH_SETUP.format(prompt[:-2], prompt[-2:], more[:-2], more[-2:]),
            PS1=prompt,
            PS2=more,
        ),
        "node": spec(("node", *node), ("nodejs", *node)),
        "perl": spec(("perl", "-e", _driver("perl_repl.pl"), prompt, CELL_PREFIX), cells=True),
        "ruby": spec(("ruby", "-e", _driver("ruby_repl.rb"), prompt, CELL_PREFIX), cells=True),
        "lua": spec(*((name, *lua) for name in ("lua", "lua5.4", "lua5.3", "luajit"))),
        "php": spec(("php", "-d", f'cli.prompt="{prompt}"', "-a")),
        "sqlite": spec(("sqlite3", "-cmd", f".prompt '{prompt}' '{more}'")),
        "r": spec(("R", "--quiet", "--no-save", "--no-readline"), prompts=("> ", "+ ")),
        "redis-cli": spec(("redis-cli",), prompts=("> ",)),
        "kotlin": spec(("kotlinc",), ("kotlin",), prompts=(">>> ", "... ")),
        "swift": spec(("swift", "repl"), prompts=("> ", ". ")),
    }
    if language not in known:
        message = f"no interpreter is known as {language[:64]!r}. {suggest(language[:64], known)}"
        raise Invalid(message, code="unknown_language", field="language")
    return known[language]
