"""Writes the reference pages, or checks the committed ones."""

import argparse
import sys
from pathlib import Path

from sandlot.cli.app import build_app
from sandlot.settings.schema import Settings

from . import cli, sdk, settings
from .markdown import Page

DIRECTORY = Path(__file__).parents[2] / "docs/reference"


def render() -> dict[str, Page]:
    return {
        "settings.md": settings.render(Settings),
        "cli.md": cli.render(build_app()),
        "sdk.md": sdk.render(),
    }


def main(arguments: list[str], directory: Path = DIRECTORY) -> int:
    parser = argparse.ArgumentParser(prog="scripts/docs")
    mode = parser.add_mutually_exclusive_group()
    mode.add_argument("--check", action="store_true", help="fail if a page is stale, and change nothing")
    mode.add_argument("--missing", action="store_true", help="only list what has no description")
    options = parser.parse_args(arguments)

    problems = []
    for name, page in render().items():
        file = directory / name
        problems += [f"{name}: {problem}" for problem in page.problems]
        if options.check:
            if not file.exists() or file.read_text(encoding="utf-8") != page.text:
                problems.append(f"{name} is out of date. Run scripts/docs, and commit the result.")
        elif not options.missing:
            directory.mkdir(exist_ok=True)
            file.write_text(page.text, encoding="utf-8")
    for problem in problems:
        print(problem, file=sys.stderr)
    return 1 if problems else 0


if __name__ == "__main__":
    sys.exit(main(sys.argv[1:]))
