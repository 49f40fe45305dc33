"""The repositories and scripts that a sandbox is given as it is made."""

from collections.abc import Sequence
from typing import Required, TypedDict

from sandlot.sdk.arguments import Duration, RemotePath
from sandlot.sdk.schemas import Schema


class RepositoryOptions(TypedDict, total=False):
    url: Required[str]
    destination: RemotePath  # by default its name, in the working directory
    credential: str
    branch: str
    tag: str
    commit: str
    depth: int
    sparse_paths: Sequence[str]
    submodules: bool


class ScriptOptions(TypedDict, total=False):
    command: Required[str]
    shell: str
    user: str
    cwd: RemotePath
    timeout_seconds: Duration


class Repository(Schema):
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
    credentials: list[str]  # their ids
    repositories: list[Repository]
    scripts: int  # how many: their text is never shown
    timeout_seconds: float
