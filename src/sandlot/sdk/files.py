"""A sandbox's files. A relative path starts at its working directory."""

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
from sandlot.sdk.content import OnProgress
from sandlot.sdk.errors import InvalidRequest, UnsafeDownload
from sandlot.sdk.schemas import Schema, parse
from sandlot.sdk.sync_and_async import M, Resource, Stream, sync_or_async

LocalPath = str | os.PathLike[str]


class FileInfo(Schema):
    name: str
    path: str
    type: str  # file, directory, symlink or other
    size: int
    mode: str  # in octal, such as 0644
    owner: str
    group: str
    modified_at: datetime
    target: str | None


class FileChange(Schema):
    type: str  # create, write, chmod, rename, remove, or overflow if some were missed
    path: str


class Files(Resource[M]):
    """Each call acts as `user`, which is by default the sandbox's."""

    @sync_or_async
    async def read(self, path: RemotePath, *, user: str | None = None) -> bytes:
        return (await self._http.fetch("GET", f"{self._path}/content", params=_path_params(path, user)))[0]

    @sync_or_async
    async def read_text(self, path: RemotePath, *, encoding: str = "utf-8", user: str | None = None) -> str:
        data, _ = await self._http.fetch("GET", f"{self._path}/content", params=_path_params(path, user))
        return data.decode(encoding)

    def stream(self, path: RemotePath, *, offset: int = 0, user: str | None = None) -> Stream[M, bytes]:
        """A file's content from the byte `offset` on, piece by piece."""
        params = {**_path_params(path, user), "offset": offset or None}
        return Stream(self._http, self._http.stream_body("GET", f"{self._path}/content", params=params))

    async def _write(
        self, path: RemotePath, data: content.Content, *, mode: int | None = None, user: str | None = None
    ) -> FileInfo:
        """Makes the parent directories. A write that fails leaves the old file as it was."""
        params = {**_path_params(path, user), "mode": None if mode is None else f"{mode:03o}"}
        body = content.to_body(data)
        return await self._http.call(FileInfo, "PUT", f"{self._path}/content", params=params, content=body)

    write = sync_or_async(_write)

    async def _stat(self, path: RemotePath, *, user: str | None = None) -> FileInfo:
        return await self._http.call(FileInfo, "GET", f"{self._path}/stat", params=_path_params(path, user))

    stat = sync_or_async(_stat)

    @sync_or_async
    async def mkdir(self, path: RemotePath, *, parents: bool = True, user: str | None = None) -> FileInfo:
        body = {**_path_params(path, user), "parents": parents}
        return await self._http.call(FileInfo, "POST", f"{self._path}/mkdir", json=body)

    @sync_or_async
    async def move(
        self, path: RemotePath, destination: RemotePath, *, overwrite: bool = False, user: str | None = None
    ) -> FileInfo:
        body = {**_path_params(path, user), "destination": destination, "overwrite": overwrite}
        return await self._http.call(FileInfo, "POST", f"{self._path}/move", json=body)

    @sync_or_async
    async def remove(self, path: RemotePath, *, recursive: bool = False, user: str | None = None) -> None:
        await self._http.fetch(
            "DELETE", self._path, params={**_path_params(path, user), "recursive": recursive}
        )

    def watch(
        self, path: RemotePath = ".", *, recursive: bool = False, user: str | None = None
    ) -> Stream[M, FileChange]:
        """Inside `with`, the watch holds: no change from then on is missed."""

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
        """A tar of `paths` under `directory`, or of all that it holds. `download` unpacks one safely."""
        body = {"src_dir": directory, "paths": paths, "user": user}
        return Stream(self._http, self._http.stream_body("POST", f"{self._path}/export", json=body))

    async def _import_tar(
        self, tar: content.Content, directory: RemotePath = ".", *, user: str | None = None
    ) -> None:
        """Unpack a tar, plain or compressed, of at most 1 GiB."""
        params, headers = {"dest": directory, "user": user}, {"Content-Type": "application/x-tar"}
        body = content.to_body(tar)
        await self._http.fetch("POST", f"{self._path}/import", params=params, headers=headers, content=body)

    import_tar = sync_or_async(_import_tar)

    @sync_or_async
    async def upload(
        self, local: LocalPath, path: RemotePath, *, user: str | None = None, on_progress: OnProgress = None
    ) -> list[str]:
        """A file becomes `path`; what a directory holds goes into `path`. Returns the names left out."""
        source, skipped = Path(local), list[str]()
        if source.is_dir():
            await self._import_tar(
                content.with_progress(archives.pack(source, skipped), on_progress), path, user=user
            )
        else:
            with source.open("rb") as file:
                mode = os.fstat(file.fileno()).st_mode
                known = stat.S_ISREG(mode) and os.name != "nt"
                data = content.with_progress(content.read_chunks(file), on_progress)
                await self._write(path, data, mode=mode & 0o777 if known else None, user=user)
        return skipped

    @sync_or_async
    async def download(
        self,
        path: RemotePath,
        local: LocalPath,
        *,
        max_bytes: int | None = None,
        user: str | None = None,
        on_progress: OnProgress = None,
    ) -> list[str]:
        """A file becomes `local`; what a directory holds goes into `local`. Returns the names left out."""
        info, target = await self._stat(path, user=user), Path(local)
        try:
            if info.type != "directory":
                await self._download_file(self.stream(path, user=user), info, target, max_bytes, on_progress)
                return []
        except InvalidRequest as error:
            if info.type != "symlink" or error.code != "not_a_file":  # a link may lead to a directory
                raise
        target.mkdir(parents=True, exist_ok=True)
        with tempfile.TemporaryFile(dir=target) as tar:  # so a transfer that breaks off changes no file
            await self._save(self.export_tar(path, user=user), tar, max_bytes, on_progress)
            tar.seek(0)
            return await self._http.offload(archives.unpack, tar, target)

    async def _download_file(
        self,
        source: Stream[M, bytes],
        info: FileInfo,
        target: Path,
        max_bytes: int | None,
        on_progress: OnProgress,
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
        self, source: Stream[M, bytes], file: IO[bytes], max_bytes: int | None, on_progress: OnProgress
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
        return await self._http.call(
            list[FileInfo], "GET", self._path, params={**_path_params(path, user), "depth": depth}
        )


def _path_params(path: RemotePath, user: str | None) -> dict[str, RemotePath | None]:
    return {"path": path, "user": user}
