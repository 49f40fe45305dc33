"""Runs the host's programs, and builds directories atomically."""

import fcntl
import os
import shutil
import subprocess
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from sandlot.model.errors import SetupError
from sandlot.settings import packages


def search_path() -> str:
    return packages.search_path()


def find_program(name: str) -> str:
    if path := shutil.which(name, path=search_path()):
        return os.path.abspath(path)
    raise SetupError(f"{name} is not installed. {packages.install_hint(name)}")


def run(name: str, *arguments: str | Path, env: dict[str, str] | None = None) -> str:
    """Run a program and return its output. On failure, raise SetupError with its last lines."""
    result = subprocess.run(
        [find_program(name), *arguments],
        env={**os.environ, "PATH": search_path(), "LC_ALL": "C.UTF-8", **(env or {})},
        stdin=subprocess.DEVNULL,
        capture_output=True,
        encoding="utf-8",
        errors="replace",
        umask=0o022,
    )
    if result.returncode:
        output = "\n".join((result.stderr or result.stdout).strip().splitlines()[-15:])
        raise SetupError(f"{name} failed with exit code {result.returncode}:\n{output}")
    return result.stdout


@contextmanager
def build_atomically(target: Path) -> Iterator[Path | None]:
    """Yield an empty directory that becomes `target` if the block succeeds, or None if `target` exists.

    Other processes that build the same target wait on a lock, and never see a partial directory.
    """
    target.parent.mkdir(mode=0o700, parents=True, exist_ok=True)
    with open(target.with_name(f".{target.name}.lock"), "w") as lock:
        fcntl.flock(lock, fcntl.LOCK_EX)
        if target.exists():
            yield None
            return
        scratch = target.with_name(f".{target.name}.new")
        remove_tree(scratch)
        scratch.mkdir()
        try:
            yield scratch
            run("sync", "--file-system", scratch)
            scratch.rename(target)
        finally:
            remove_tree(scratch)


def remove_tree(path: Path) -> None:
    if path.exists():  # A build that was killed may have left the host's /dev mounted in its tree.
        run("rm", "-rf", "--one-file-system", "--", path)


def link_tree(source: Path, target: Path) -> None:
    """Fill `target` with hard links to the files in `source`, or with copies across file systems."""
    try:
        run("cp", "--archive", "--link", "--no-target-directory", source, target)
    except SetupError:
        run(
            "cp",
            "--archive",
            "--reflink=auto",
            "--remove-destination",
            "--no-target-directory",
            source,
            target,
        )
