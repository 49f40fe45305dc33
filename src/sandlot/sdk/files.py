"""File operations in a sandbox."""

import os
import stat
import tempfile
from collections.abc import AsyncGenerator, Iterable
from contextlib import aclosing
from datetime import datetime
from pathlib import Path
from typing import IO

from sandlot.sdk import archives, content
from sandlot.sdk.arguments import RemotePath
from sandlot.sdk.content import OnBytesTransferred
from sandlot.sdk.errors import InvalidRequest, UnsafeDownload
from sandlot.sdk.schemas import Schema, parse
from sandlot.sdk.sync_and_async import M, Resource, Stream, sync_or_async

LocalPath = str | os.PathLike[str]
"""A path on the machine that runs the SDK."""


class FileInfo(Schema):
    """Metadata of a file, directory or link.

    Attributes:
        name: The last component of the path.
        path: The absolute path.
        type: `file`, `directory`, `symlink` or `other`.
        size: The size, in bytes.
        mode: The permissions in octal, such as `0644`.
        owner: The owning user.
        group: The owning group.
        modified_at: When it was last modified.
        target: The target of a symbolic link, or None.
    """

    name: str
    path: str
    type: str
    size: int
    mode: str
    owner: str
    group: str
    modified_at: datetime
    target: str | None


class FileChange(Schema):
    """A change in a watched directory.

    Attributes:
        type: `create`, `write`, `chmod`, `rename`, `remove`, or `overflow` if changes were missed.
        path: The absolute path that changed.
    """

    type: str
    path: str


class Files(Resource[M]):
    """A sandbox's files. Relative paths start at the sandbox's working directory."""

    @sync_or_async
    async def read(self, path: RemotePath, *, user: str | None = None) -> bytes:
        """Read a whole file as bytes.

        Args:
            path: The path in the sandbox.
            user: The user to act as. Default: the sandbox's user.
        """
        return (await self._http.fetch("GET", f"{self._path}/content", params=_path_params(path, user)))[0]

    @sync_or_async
    async def read_text(self, path: RemotePath, *, encoding: str = "utf-8", user: str | None = None) -> str:
        """Read a whole file as text.

        Args:
            path: The path in the sandbox.
            encoding: The file's text encoding.
            user: The user to act as. Default: the sandbox's user.
        """
        data, _ = await self._http.fetch("GET", f"{self._path}/content", params=_path_params(path, user))
        return data.decode(encoding)

    def stream(self, path: RemotePath, *, offset: int = 0, user: str | None = None) -> Stream[M, bytes]:
        """Stream a file's content in chunks.

        Args:
            path: The path in the sandbox.
            offset: The byte to start at.
            user: The user to act as. Default: the sandbox's user.
        """
        params = {**_path_params(path, user), "offset": offset or None}
        return Stream(self._http, self._http.stream_body("GET", f"{self._path}/content", params=params))

    async def _write(
        self, path: RemotePath, data: content.Content, *, mode: int | None = None, user: str | None = None
    ) -> FileInfo:
        """Write a file, creating its parent directories. A failed write leaves the old file unchanged.

        Args:
            path: The path in the sandbox.
            data: Text, bytes, a binary file, or an iterable of bytes.
            mode: The permissions, such as `0o755`.
            user: The user to act as. Default: the sandbox's user.
        """
        params = {**_path_params(path, user), "mode": None if mode is None else f"{mode:03o}"}
        body = content.to_body(data)
        return await self._http.call(FileInfo, "PUT", f"{self._path}/content", params=params, content=body)

    write = sync_or_async(_write)

    async def _stat(self, path: RemotePath, *, user: str | None = None) -> FileInfo:
        """Get a path's metadata, without following a symbolic link.

        Args:
            path: The path in the sandbox.
            user: The user to act as. Default: the sandbox's user.
        """
        return await self._http.call(FileInfo, "GET", f"{self._path}/stat", params=_path_params(path, user))

    stat = sync_or_async(_stat)

    @sync_or_async
    async def mkdir(self, path: RemotePath, *, parents: bool = True, user: str | None = None) -> FileInfo:
        """Create a directory.

        Args:
            path: The path in the sandbox.
            parents: Also create missing parent directories.
            user: The user to act as. Default: the sandbox's user.
        """
        body = {**_path_params(path, user), "parents": parents}
        return await self._http.call(FileInfo, "POST", f"{self._path}/mkdir", json=body)

    @sync_or_async
    async def move(
        self, path: RemotePath, destination: RemotePath, *, overwrite: bool = False, user: str | None = None
    ) -> FileInfo:
        """Move or rename a file or directory.

        Args:
            path: The path in the sandbox.
            destination: The new path.
            overwrite: Replace an existing destination.
            user: The user to act as. Default: the sandbox's user.
        """
        body = {**_path_params(path, user), "destination": destination, "overwrite": overwrite}
        return await self._http.call(FileInfo, "POST", f"{self._path}/move", json=body)

    @sync_or_async
    async def remove(self, path: RemotePath, *, recursive: bool = False, user: str | None = None) -> None:
        """Remove a file or directory.

        Args:
            path: The path in the sandbox.
            recursive: Also remove a directory's contents.
            user: The user to act as. Default: the sandbox's user.
        """
        await self._http.fetch(
            "DELETE", self._path, params={**_path_params(path, user), "recursive": recursive}
        )

    def watch(
        self, path: RemotePath = ".", *, recursive: bool = False, user: str | None = None
    ) -> Stream[M, FileChange]:
        """Stream the changes in a directory. The watch is active from the start of the `with` block.

        Args:
            path: The path in the sandbox.
            recursive: Also watch subdirectories.
            user: The user to act as. Default: the sandbox's user.
        """

        async def changes() -> AsyncGenerator[FileChange | None]:
            params = {**_path_params(path, user), "recursive": recursive}
            async with aclosing(self._http.events("GET", f"{self._path}/watch", params=params)) as messages:
                async for message in messages:
                    if not message or message.event == "change":
                        yield parse(FileChange, message.data) if message else None

        return Stream(self._http, changes())

    def export_tar(
        self, directory: RemotePath = ".", paths: Iterable[RemotePath] = (), *, user: str | None = None
    ) -> Stream[M, bytes]:
        """Stream a directory as a tar archive. To unpack one safely, use `download` instead.

        Args:
            directory: The directory in the sandbox.
            paths: Include only these paths under `directory`. Default: everything.
            user: The user to act as. Default: the sandbox's user.
        """
        body = {"src_dir": directory, "paths": paths, "user": user}
        return Stream(self._http, self._http.stream_body("POST", f"{self._path}/export", json=body))

    async def _import_tar(
        self, tar: content.Content, directory: RemotePath = ".", *, user: str | None = None
    ) -> None:
        """Unpack a tar archive in the sandbox.

        Args:
            tar: The archive, plain or compressed, up to 1 GiB.
            directory: The directory to unpack into.
            user: The user to act as. Default: the sandbox's user.
        """
        params, headers = {"dest": directory, "user": user}, {"Content-Type": "application/x-tar"}
        body = content.to_body(tar)
        await self._http.fetch("POST", f"{self._path}/import", params=params, headers=headers, content=body)

    import_tar = sync_or_async(_import_tar)

    @sync_or_async
    async def upload(
        self,
        local: LocalPath,
        path: RemotePath,
        *,
        user: str | None = None,
        on_progress: OnBytesTransferred = None,
    ) -> list[str]:
        """Copy a local file to `path`, or a local directory's contents into `path`.

        The data is streamed. A directory may hold up to 1 GiB.

        Args:
            local: The local file or directory.
            path: The path in the sandbox.
            user: The user to act as. Default: the sandbox's user.
            on_progress: Called with the number of bytes transferred so far.

        Returns:
            The names that were skipped: sockets, pipes and devices.
        """
        source, skipped = Path(local), list[str]()
        if source.is_dir():
            await self._import_tar(
                content.with_progress(archives.pack(source, skipped), on_progress), path, user=user
            )
        else:
            with source.open("rb") as file:
                mode = os.fstat(file.fileno()).st_mode
                has_mode = stat.S_ISREG(mode) and os.name != "nt"
                data = content.with_progress(content.read_chunks(file), on_progress)
                await self._write(path, data, mode=mode & 0o777 if has_mode else None, user=user)
        return skipped

    @sync_or_async
    async def download(
        self,
        path: RemotePath,
        local: LocalPath,
        *,
        max_bytes: int | None = None,
        user: str | None = None,
        on_progress: OnBytesTransferred = None,
    ) -> list[str]:
        """Copy a file to `local`, or a directory's contents into `local`.

        The sandbox is not trusted: nothing is written outside `local` or through a link, and set-id bits are
        dropped. A directory's archive is stored in `local` until it is complete, so it needs twice its size
        there.

        Args:
            path: The path in the sandbox.
            local: The local destination.
            max_bytes: Fail after this many bytes. Set it if the sandbox might fill your disk.
            user: The user to act as. Default: the sandbox's user.
            on_progress: Called with the number of bytes transferred so far.

        Returns:
            The names that were skipped: pipes, devices, and symbolic links that could lead outside the copy.
            On Windows, all symbolic links are skipped.

        Raises:
            UnsafeDownload: The data exceeds `max_bytes`, or the archive tries to write outside `local`.
        """
        info, target = await self._stat(path, user=user), Path(local)
        try:
            if info.type != "directory":
                await self._download_file(self.stream(path, user=user), info, target, max_bytes, on_progress)
                return []
        except InvalidRequest as error:
            if info.type != "symlink" or error.code != "not_a_file":  # a link may lead to a directory
                raise
        target.mkdir(parents=True, exist_ok=True)
        with tempfile.TemporaryFile(dir=target) as tar:  # an interrupted transfer then changes no file
            await self._save(self.export_tar(path, user=user), tar, max_bytes, on_progress)
            tar.seek(0)
            return await self._http.offload(archives.unpack, tar, target)

    async def _download_file(
        self,
        source: Stream[M, bytes],
        info: FileInfo,
        target: Path,
        max_bytes: int | None,
        on_progress: OnBytesTransferred,
    ) -> None:
        if target.exists() and not target.is_file():  # such as /dev/null, which must not be replaced
            async with aclosing(source._items):
                await source._open()
                with target.open("wb") as file:
                    await self._save(source, file, max_bytes, on_progress)
        else:
            mode = int(info.mode, 8) if info.type == "file" else 0o666
            mode = target.stat().st_mode if target.exists() else mode  # a private file stays private
            with (
                archives.replace_atomically(target.resolve()) as scratch,
                archives.create_file(scratch, mode) as new,
            ):
                await self._save(source, new, max_bytes, on_progress)

    async def _save(
        self,
        source: Stream[M, bytes],
        file: IO[bytes],
        max_bytes: int | None,
        on_progress: OnBytesTransferred,
    ) -> None:
        size = 0
        try:
            while (data := await source._next()) is not None:
                size += len(data)
                if max_bytes is not None and size > max_bytes:
                    raise UnsafeDownload(f"the sandbox sent more than {max_bytes} bytes. Raise max_bytes.")
                await self._http.offload(file.write, data)
                if on_progress:
                    on_progress(size)
        finally:
            await source._close()

    @sync_or_async
    async def list(
        self, path: RemotePath = ".", *, depth: int = 1, user: str | None = None
    ) -> list[FileInfo]:
        """List a directory, up to 50,000 entries.

        Args:
            path: The path in the sandbox.
            depth: How many levels to list.
            user: The user to act as. Default: the sandbox's user.
        """
        return await self._http.call(
            list[FileInfo], "GET", self._path, params={**_path_params(path, user), "depth": depth}
        )


def _path_params(path: RemotePath, user: str | None) -> dict[str, RemotePath | None]:
    return {"path": path, "user": user}
