"""The backup format: a data directory as one stream.

    header    a pax comment with the format's version
    files     written by GNU tar, with owners, modes, extended attributes, hard links and holes
    checksum  one block with the SHA-256 of everything before it

Any tar can list it, and a truncated or damaged copy is detected. A non-root account packs and unpacks
inside its user namespace, so the owners in the stream are valid for any other account.
"""

import fcntl
import hashlib
import os
import re
import subprocess
import tarfile
import tempfile
from collections.abc import Generator, Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import IO, TextIO

from sandlot.backends.local import host, id_maps
from sandlot.backends.local.rootless import user_namespace
from sandlot.model.errors import SetupError
from sandlot.settings import packages
from sandlot.settings.data_dir import FORMAT_VERSION, DataDir
from sandlot.settings.durable import fsync_path

VERSION = 1

_PAX_HEADER = tarfile.TarInfo.create_pax_global_header({"comment": f"sandlot-backup {VERSION}"})
_CHUNK_SIZE = 1 << 20
_MAX_PATH_BYTES = 4000
_PRESERVE_FLAGS = ["--numeric-owner", "--xattrs", "--xattrs-include=*", "--xattrs-exclude=security.selinux"]
# Runtime state, and files that the server recreates.
_EXCLUDED_PATHS = (
    "server.* start.lock tmp lost+found local/scratch local/trash local/blanks local/layers local/gateway.* "
    "local/watched local/watcher.* local/machines/*/run.json"
)
# Images never change, but their files are hard links into a cache, where other servers add and remove links.
_HARMLESS_WARNING = re.compile(r"tar: local/(images|kits)/.*: file changed as we read it")
_STOP_HINT = "Give --stop-sandboxes, or first run `sandlot shutdown --stop-sandboxes`."


def preflight(data: DataDir) -> None:
    """Run the checks that are possible before anything is stopped."""
    if not packages.is_installed("tar"):
        raise SetupError(f"a backup needs GNU tar. {packages.install_hint('tar')}")
    for path in *data.path.iterdir(), *data.path.glob("local/*"):
        if path.is_symlink() and not any(
            path.match(f"{data.path.name}/{name}") for name in _EXCLUDED_PATHS.split()
        ):
            raise SetupError(f"{path} is a link, and its target would not be backed up. Use a bind mount.")


def _check_path_lengths(data: DataDir) -> None:
    """Reject paths that tar can pack but not unpack. A sandbox whose disk is a directory can create one."""
    directories = [f"local/{name}" for name in ("machines", "snapshots", "volumes")]
    if directories := [name for name in directories if (data.path / name).is_dir()]:
        find_options = (
            "-regextype",
            "posix-extended",
            "-regex",
            f".{{{_MAX_PATH_BYTES}}}.*",
            "-printf",
            "%.100p",
            "-quit",
        )
        if found := host.run("env", "--chdir", data.path, "LC_ALL=C", "find", *directories, *find_options):
            raise SetupError(f"a path is too long to be restored: {found!a}... Remove it, or its sandbox.")


def pack(data: DataDir) -> Generator[bytes]:
    """Yield the backup. The data directory stays locked until the last chunk is consumed."""
    if data.server_pid() is not None:
        raise SetupError(f"a server runs on {data.path}, so a copy may be corrupt. {_STOP_HINT}")
    with data.locked():
        if user_namespace.has_sandboxes(data.path):
            raise SetupError(f"sandboxes still run on {data.path}, so a copy may be corrupt. {_STOP_HINT}")
        _check_path_lengths(data)
        options = ["--create", "--format=pax", "--sparse", "--warning=no-file-ignored", "--anchored"]
        options += ["--no-wildcards-match-slash", *(f"--exclude={name}" for name in _EXCLUDED_PATHS.split())]
        digest = hashlib.sha256(_PAX_HEADER)
        yield _PAX_HEADER
        with _tar(data.path, *options, "--", *sorted(os.listdir(data.path))) as tar:
            assert tar.stdout
            while chunk := tar.stdout.read(_CHUNK_SIZE):
                digest.update(chunk)
                yield chunk
        yield _checksum_block(digest.hexdigest())


def _checksum_block(digest: str) -> bytes:
    return f"sandlot-backup sha256 {digest}\n".encode().ljust(tarfile.BLOCKSIZE, b"\0")


@contextmanager
def create_atomically(path: Path, data: DataDir) -> Iterator[TextIO]:
    """Yield a private temporary file, and rename it to `path` once it is complete and synced."""
    if os.path.lexists(path):
        raise SetupError(f"{path} exists. Name a new file, so that the last good backup is never at risk.")
    if path.resolve().is_relative_to(data.path.resolve()):
        raise SetupError(f"{path} is inside the data directory. Name a file elsewhere.")
    try:
        fd, scratch = tempfile.mkstemp(prefix=f".{path.name[:50]}.", dir=path.parent)
    except OSError as error:
        raise SetupError(f"cannot write {path}: {error.strerror}.") from None
    try:
        with open(fd, "w") as file:
            yield file
            os.fsync(fd)
        os.rename(scratch, path)
        fsync_path(path.parent)
    finally:
        Path(scratch).unlink(missing_ok=True)


def unpack(chunks: Iterator[bytes], data: DataDir) -> None:
    """Restore into an empty or missing directory. On failure it is left as it was."""
    buffered = next(chunks, b"")
    _check_header(buffered)
    with _lock_empty_data_dir(data):
        digest = hashlib.sha256()
        options = ["--extract", "--same-owner", "--same-permissions", "--delay-directory-restore"]
        with _tar(data.tmp, *options, "--warning=no-timestamp", "--ignore-zeros") as tar:
            assert tar.stdin
            with suppress(BrokenPipeError):  # tar reports the cause
                for chunk in chunks:
                    buffered += chunk
                    body, buffered = buffered[: -tarfile.BLOCKSIZE], buffered[-tarfile.BLOCKSIZE :]
                    digest.update(body)
                    tar.stdin.write(body)
                body, buffered = buffered[: -tarfile.BLOCKSIZE], buffered[-tarfile.BLOCKSIZE :]
                digest.update(body)
                if buffered != _checksum_block(digest.hexdigest()):
                    raise SetupError("the backup is cut short or damaged. Nothing is restored; try another.")
                tar.stdin.write(body)
        _move_into_place(data)


def _check_header(start: bytes) -> None:
    if not (found := re.search(rb" comment=sandlot-backup (\d{1,9})\n", start[: len(_PAX_HEADER)])):
        raise SetupError("that is not a `sandlot backup` file. If it is compressed, decompress it first.")
    if int(found[1]) != VERSION:
        raise SetupError(
            f"the backup is of format {int(found[1])}, and this Sandlot knows format {VERSION}. "
            "Run the newer Sandlot that wrote it."
        )


@contextmanager
def _lock_empty_data_dir(data: DataDir) -> Iterator[None]:
    """Lock the directory, and create `tmp` inside it, because it may be a mount point.

    A server that starts meanwhile finds it locked. After a crash, a server refuses `tmp` without `format`.
    """
    existed = data.path.exists()
    data.path.mkdir(mode=0o700, parents=True, exist_ok=True)
    if taken := set(os.listdir(data.path)) - {"lost+found"}:
        raise SetupError(
            f"{data.path} holds {min(taken)}, and a restore never overwrites data. "
            "Name a new directory with --data-dir, or move this one away."
        )
    with open(data.path / "server.lock", "x") as lock:
        fcntl.lockf(lock, fcntl.LOCK_EX | fcntl.LOCK_NB)
        try:
            data.path.chmod(0o700)
            data.tmp.mkdir(mode=0o700)
            yield
        except BaseException:
            host.remove_tree(data.tmp)
            os.unlink(lock.name)
            if not existed:
                with suppress(OSError):
                    data.path.rmdir()
            raise


def _move_into_place(data: DataDir) -> None:
    format = data.tmp / "format"
    if (found := format.read_text().strip()) != str(FORMAT_VERSION):
        raise SetupError(
            f"the backup holds a data directory of format {found[:20]!r}, and this Sandlot knows format "
            f"{FORMAT_VERSION}. Run the newer Sandlot that wrote it."
        )
    id_maps.update_after_restore(data.tmp / "local")
    host.run("sync", "-f", data.tmp)
    for path in sorted(data.tmp.iterdir(), key=lambda path: path == format):
        path.rename(data.path / path.name)
        fsync_path(data.path)


@contextmanager
def _tar(directory: Path, *arguments: str) -> Iterator["subprocess.Popen[bytes]"]:
    """Run tar and treat warnings as errors, because it only warns about attributes it could not set."""
    with tempfile.TemporaryFile() as stderr_file:
        tar = subprocess.Popen(
            ["tar", "--file=-", *_PRESERVE_FLAGS, *arguments],
            executable=host.find_program("tar"),
            cwd=directory,
            env={"LC_ALL": "C"},
            stdin=subprocess.PIPE,
            stdout=subprocess.PIPE,
            stderr=stderr_file,
            start_new_session=True,  # only this process gets Ctrl-C, and it cleans up
        )
        try:
            yield tar
        except BaseException:
            tar.kill()
            raise
        finally:
            tar.communicate()
        _check_tar_exit(tar.returncode, stderr_file)


def _check_tar_exit(code: int, stderr_file: IO[bytes]) -> None:
    stderr_file.seek(0)
    messages = stderr_file.read().decode(errors="replace").splitlines()
    fatal = [line for line in messages if not _HARMLESS_WARNING.fullmatch(line)]
    if fatal or code not in ((0, 1) if messages else (0,)):
        reason = fatal[0].removeprefix("tar: ") if fatal else f"tar ended with {code}"
        raise SetupError(f"the copy would be incomplete, so none was made: {reason}.")
