"""The COPY step of a build. The kit's interpreter runs this file as root inside the build's machine.

There a malicious tar can harm only its owner's build, and the image needs no tools of its own.
"""

import fnmatch
import json
import os
import posixpath
import shutil
import sys
import tarfile
from collections.abc import Iterator, Sequence


def select_members(
    archive: tarfile.TarFile, sources: Sequence[str]
) -> Iterator[tuple[tarfile.TarInfo, str | None]]:
    """Yield each member that `sources` selects, with its path relative to the selected directory.

    The path is None for a file that a source names directly.
    """
    members = [(_path_parts(member.name), member) for member in archive]
    for source in sources:
        pattern, found = _path_parts(source), False
        for parts, member in members:
            if len(parts) >= len(pattern) and all(map(_matches, parts, pattern)):
                found, relative = True, "/".join(parts[len(pattern) :])
                yield member, relative if relative or member.isdir() else None
        if not found and not any(char in source for char in "*?["):
            raise FileNotFoundError(f"the uploaded files have no {source!r}")


def _path_parts(path: str) -> list[str]:
    return [part for part in posixpath.normpath(f"/{path}").split("/") if part]


def _matches(name: str, pattern: str) -> bool:
    return name == pattern or fnmatch.fnmatchcase(name, pattern)


def copy(tar: str, sources: list[str], destination: str, owner: str, mode: int | None) -> None:
    from sandlot.agent import users

    user = users.find(owner or "0:0")

    def make_directory(path: str) -> None:
        if not os.path.isdir(path):
            make_directory(os.path.dirname(path))
            os.mkdir(path)
            os.chown(path, user.uid, user.gid)

    with tarfile.open(tar, "r:") as archive:
        chosen = list(select_members(archive, sources))
        if not chosen:
            raise FileNotFoundError(f"none of the uploaded files matches {' or '.join(sources)}")
        into_directory = len(chosen) > 1 or destination.endswith(("/", "/.")) or os.path.isdir(destination)
        for member, relative in chosen:
            if relative is None:
                relative = _path_parts(member.name)[-1] if into_directory else ""
            path = os.path.abspath(os.path.join(destination, relative))
            if member.isdir():
                make_directory(path)
                if not relative:  # keep the destination's own owner and mode
                    continue
            else:
                make_directory(os.path.dirname(path))
                _extract_member(archive, member, path)
            os.lchown(path, user.uid, user.gid)
            if not member.issym():
                os.chmod(path, member.mode if mode is None else mode)


def _extract_member(archive: tarfile.TarFile, member: tarfile.TarInfo, path: str) -> None:
    if os.path.lexists(path):
        os.unlink(path)
    if member.issym():
        os.symlink(member.linkname, path)
    elif content := archive.extractfile(member):
        with open(path, "xb") as file:
            shutil.copyfileobj(content, file)
        os.utime(path, (member.mtime, member.mtime))
    else:
        raise OSError(f"{member.name!r} is not a file, a directory or a link")


if __name__ == "__main__":
    try:
        copy(**json.loads(sys.argv[1]))
    except Exception as error:
        sys.exit(str(error.args[-1] if error.args and not isinstance(error, OSError) else error))
