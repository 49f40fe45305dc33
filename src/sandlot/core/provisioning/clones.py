"""Validation of repositories to clone, and the git commands that clone them."""

import re
from dataclasses import replace

from sandlot.model import validation
from sandlot.model.errors import Invalid
from sandlot.model.git import check_ref
from sandlot.model.provisioning import Repository

_MAX_SPARSE_PATHS = 256
_COMMIT = re.compile(r"[0-9a-fA-F]{7,64}")
_FULL_COMMIT_LENGTHS = (40, 64)  # hex digits; a server can fetch a commit only by its full id


def validate_repository(repository: Repository, field: str) -> Repository:
    """Validate a repository and fill in its destination. `Git.resolve` validates the URL."""
    for name in "branch", "tag":
        if ref := getattr(repository, name):
            check_ref(f"{field}.{name}", ref)
    if repository.tag and (repository.branch or repository.commit):
        raise Invalid(
            f"{field}.tag names what to check out. Leave out branch and commit.", field=f"{field}.tag"
        )
    validation.check_range(f"{field}.depth", repository.depth, 0, 2**31 - 1)
    commit = repository.commit
    if commit and (
        not _COMMIT.fullmatch(commit) or (repository.depth and len(commit) not in _FULL_COMMIT_LENGTHS)
    ):
        message = f"{field}.commit must be 7 or more hex digits of a commit's id, and with depth all of them."
        raise Invalid(message, field=f"{field}.commit")
    _check_sparse(repository.sparse_paths, f"{field}.sparse_paths")
    destination = repository.destination or _default_destination(repository.url, f"{field}.destination")
    validation.check_path(f"{field}.destination", destination)
    return replace(repository, destination=destination)


def clone_commands(repository: Repository) -> list[list[str]]:
    """Return the arguments of each git command to run in the destination."""
    depth = [f"--depth={repository.depth}"] if repository.depth else []
    ref, commit = repository.branch or repository.tag, repository.commit
    options = [
        *depth,
        *([f"--branch={ref}"] if ref else []),
        *(["--sparse"] if repository.sparse_paths else []),
        *(["--no-checkout"] if commit else []),
        *(["--no-local"] if depth else []),  # otherwise git ignores --depth for a local path
    ]
    found = [["clone", *options, "--", repository.url, "."]]
    if repository.sparse_paths:
        found.append(["sparse-checkout", "set", "--", *repository.sparse_paths])
    if len(commit) in _FULL_COMMIT_LENGTHS:
        found.append(["fetch", *depth, "origin", commit])
    if commit:
        found.append(["checkout", "--detach", commit, "--"])
    if repository.submodules:
        found.append(["submodule", "update", "--init", "--recursive"])
    return found


def _check_sparse(paths: tuple[str, ...], field: str) -> None:
    for path in paths:
        validation.check_text(field, path, 256)
    if len(paths) > _MAX_SPARSE_PATHS or any(not it or it[0] == "/" or ".." in it.split("/") for it in paths):
        message = f"{field} takes up to {_MAX_SPARSE_PATHS} directories of the repository, such as src/app."
        raise Invalid(message, field=field)


def _default_destination(url: str, field: str) -> str:
    name = re.split("[/:]", url.rstrip("/").removesuffix(".git").rstrip("/"))[-1]
    if name in ("", ".", "..", "~"):
        raise Invalid(f"{field} is needed, since the URL does not end in a name.", field=field)
    return name
