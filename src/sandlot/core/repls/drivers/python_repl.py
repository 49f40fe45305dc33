"""The Python REPL. It runs in the sandbox, on Python 3.7 or newer.

Python's own loop takes a blank line for the end of a block, so it cannot run code as a file has it.
This one has its own globals, builtins and terminal descriptor, so that the user's code cannot break it.
"""

from __future__ import annotations

import _ast
import sys

# The working directory may hold a file with the name of a standard module.
_search_path, sys.path[:] = sys.path[:], [entry for entry in sys.path if entry]
from codeop import compile_command  # noqa: E402
from os import dup, read, set_blocking, write  # noqa: E402

sys.path[:] = _search_path

PROMPT, CONTINUATION, CELL = sys.ps1, sys.ps2, _ = sys.argv[1:]
del sys.argv[1:]
TERMINAL = dup(0)
SCOPE = vars(sys.modules["__main__"])


def read_line(prompt: str) -> str:
    for name in "stdout", "stderr":
        try:  # noqa: SIM105
            getattr(sys, name).flush()
        except Exception:
            pass
    set_blocking(TERMINAL, True)
    write(TERMINAL, prompt.encode())
    pieces = [b""]
    while not pieces[-1].endswith(b"\n"):
        pieces.append(read(TERMINAL, 4096))
        if not pieces[-1]:
            raise SystemExit
    # A terminal in raw mode passes on the Ctrl-D that separates the pieces of a long line.
    return b"".join(pieces)[:-1].replace(b"\x04", b"").decode(errors="replace")


def compile_cell(json_string: str) -> list[object]:
    """The statements, and then the last expression, whose value is printed."""
    write(TERMINAL, b"\x06")
    tree = compile(eval(json_string, {}), "<stdin>", "exec", _ast.PyCF_ONLY_AST, dont_inherit=True)
    assert isinstance(tree, _ast.Module)
    last = [tree.body.pop()] if tree.body and isinstance(tree.body[-1], _ast.Expr) else []
    return [
        compile(tree, "<stdin>", "exec", dont_inherit=True),
        compile(_ast.Interactive(last), "<stdin>", "single", dont_inherit=True),
    ]


def read_code() -> list[object]:
    lines: list[str] = []
    while True:
        lines.append(read_line(CONTINUATION if lines else PROMPT))
        if lines[-1].startswith(CELL):
            return compile_cell(lines[-1][len(CELL) :])
        statement = compile_command("\n".join(lines), "<stdin>")
        if statement:
            return [statement]


def show(error: BaseException, *, ran: bool) -> None:
    trace = error.__traceback__.tb_next if ran and error.__traceback__ else None
    sys.last_type, sys.last_value, sys.last_traceback = type(error), error.with_traceback(trace), trace
    try:
        sys.excepthook(type(error), error, trace)
    except Exception:
        sys.__excepthook__(type(error), error, trace)


def main() -> None:
    while True:
        parts = None
        try:
            parts = read_code()
            for part in parts:
                exec(part, SCOPE)  # type: ignore[arg-type]
        except SystemExit:
            raise
        except BaseException as error:
            if parts is None and isinstance(error, OSError):  # the terminal is gone
                raise
            show(error, ran=parts is not None)


main()
