"""The repositories and scripts that set up a new sandbox."""

from collections.abc import Sequence
from typing import Required, TypedDict

from sandlot.sdk.arguments import Duration, RemotePath
from sandlot.sdk.schemas import Schema


class RepositoryOptions(TypedDict, total=False):
    """A git repository to clone.

    Attributes:
        url: The repository's URL, without a password or token.
        destination: A new or empty directory. Default: the repository's name, in the working directory.
        credential: The name or id of a credential that holds a token or an SSH key.
        branch: The branch to check out. Default: the remote's default branch.
        tag: A tag to check out instead of a branch.
        commit: A commit to check out. With `depth`, give the full id.
        depth: How many commits to fetch, or 0 for all.
        sparse_paths: Check out only these directories and the top-level files.
        submodules: Also clone submodules, recursively.
    """

    url: Required[str]
    destination: RemotePath
    credential: str
    branch: str
    tag: str
    commit: str
    depth: int
    sparse_paths: Sequence[str]
    submodules: bool


class ScriptOptions(TypedDict, total=False):
    """A setup script, which runs after the clones.

    Attributes:
        command: The script, under 128 KiB.
        shell: A program that accepts `-c`. Default: bash, or else sh.
        user: The user to act as. Default: the sandbox's user.
        cwd: The working directory. Default: the sandbox's.
        timeout_seconds: Its time limit. Default: what is left of `provisioning_timeout_seconds`.
    """

    command: Required[str]
    shell: str
    user: str
    cwd: RemotePath
    timeout_seconds: Duration


class Repository(Schema):
    """A repository that a sandbox was created with.

    Attributes:
        url: The repository's URL.
        destination: The directory that it is cloned into.
        credential: The credential used, or empty.
        branch: The requested branch, or empty.
        tag: The requested tag, or empty.
        commit: The requested commit, or empty.
        depth: How many commits are fetched, or 0 for all.
        sparse_paths: The directories of a sparse checkout.
        submodules: Whether submodules are cloned.
    """

    url: str
    destination: str
    credential: str
    branch: str
    tag: str
    commit: str
    depth: int
    sparse_paths: list[str]
    submodules: bool


class Provisioning(Schema):
    """How a sandbox was set up.

    Attributes:
        credentials: The ids of its credentials.
        repositories: Its repositories.
        scripts: The number of scripts. Their text is never shown.
        timeout_seconds: The time limit for all steps.
    """

    credentials: list[str]
    repositories: list[Repository]
    scripts: int
    timeout_seconds: float
