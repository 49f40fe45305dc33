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
from sandlot.sdk.shapes import Shape, parse
from sandlot.sdk.twins import M, Part, Stream, twin

LocalPath = str | os.PathLike[str]


class FileInfo(Shape):
    name: str
    path: str
    type: str  # file, directory, symlink or other
    size: int
    mode: str  # in octal, such as 0644
    owner: str
    group: str
    modified_at: datetime
    target: str | None


class FileChange(Shape):
    type: str  # create, write, chmod, rename, remove, or overflow if some were missed
    path: str


class Files(Part[M]):
    """Each call acts as `user`, which is by default the sandbox's."""

    @twin
    async def read(self, path: RemotePath, *, user: str | None = None) -> bytes:
        return (await self._wire.fetch("GET", f"{self._path}/content", params=_at(path, user)))[0]

    @twin
    async def read_text(self, path: RemotePath, *, encoding: str = "utf-8", user: str | None = None) -> str:
        data, _ = await self._wire.fetch("GET", f"{self._path}/content", params=_at(path, user))
        return data.decode(encoding)

    def stream(self, path: RemotePath, *, offset: int = 0, user: str | None = None) -> Stream[M, bytes]:
        """A file's content from the byte `offset` on, piece by piece."""
        params = {**_at(path, user), "offset": offset or None}
        return Stream(self._wire, self._wire.pieces("GET", f"{self._path}/content", params=params))

    async def _write(
        self, path: RemotePath, data: content.Content, *, mode: int | None = None, user: str | None = None
    ) -> FileInfo:
        """Makes the parent directories. A write that fails leaves the old file as it was."""
        params = {**_at(path, user), "mode": None if mode is None else f"{mode:03o}"}
        body = content.body(data)
        return await self._wire.call(FileInfo, "PUT", f"{self._path}/content", params=params, content=body)

    write = twin(_write)

    async def _stat(self, path: RemotePath, *, user: str | None = None) -> FileInfo:
        return await self._wire.call(FileInfo, "GET", f"{self._path}/stat", params=_at(path, user))

    stat = twin(_stat)

    @twin
    async def mkdir(self, path: RemotePath, *, parents: bool = True, user: str | None = None) -> FileInfo:
        body = {**_at(path, user), "parents": parents}
        return await self._wire.call(FileInfo, "POST", f"{self._path}/mkdir", json=body)

    @twin
    async def move(
        self, path: RemotePath, destination: RemotePath, *, overwrite: bool = False, user: str | None = None
    ) -> FileInfo:
        body = {**_at(path, user), "destination": destination, "overwrite": overwrite}
        return await self._wire.call(FileInfo, "POST", f"{self._path}/move", json=body)

    @twin
    async def remove(self, path: RemotePath, *, recursive: bool = False, user: str | None = None) -> None:
        await self._wire.fetch("DELETE", self._path, params={**_at(path, user), "recursive": recursive})

    def watch(
        self, path: RemotePath = ".", *, recursive: bool = False, user: str | None = None
    ) -> Stream[M, FileChange]:
        """Inside `with`, the watch holds: no change from then on is missed."""

        async def changes() -> AsyncGenerator[FileChange | None]:
            params = {**_at(path, user), "recursive": recursive}
            async with aclosing(self._wire.events("GET", f"{self._path}/watch", params=params)) as messages:
                async for message in messages:
                    if not message or message.event == "change":
                        yield parse(FileChange, message.data) if message else None

        return Stream(self._wire, changes())

    def export_tar(
        self, directory: RemotePath = ".", paths: Iterable[RemotePath] = (), *, user: str | None = None
    ) -> Stream[M, bytes]:
        """A tar of `paths` under `directory`, or of all that it holds. `download` unpacks one safely."""
        body = {"src_dir": directory, "paths": paths, "user": user}
        return Stream(self._wire, self._wire.pieces("POST", f"{self._path}/export", json=body))

    async def _import_tar(
        self, tar: content.Content, directory: RemotePath = ".", *, user: str | None = None
    ) -> None:
        """Unpack a tar, plain or compressed, of at most 1 GiB."""
        params, headers = {"dest": directory, "user": user}, {"Content-Type": "application/x-tar"}
        body = content.body(tar)
        await self._wire.fetch("POST", f"{self._path}/import", params=params, headers=headers, content=body)

    import_tar = twin(_import_tar)

    @twin
    async def upload(
        self, local: LocalPath, path: RemotePath, *, user: str | None = None, on_progress: OnProgress = None
    ) -> list[str]:
        """A file becomes `path`; what a directory holds goes into `path`. Returns the names left out."""
        source, skipped = Path(local), list[str]()
        if source.is_dir():
            await self._import_tar(
                content.counted(archives.pack(source, skipped), on_progress), path, user=user
            )
        else:
            with source.open("rb") as file:
                mode = os.fstat(file.fileno()).st_mode
                known = stat.S_ISREG(mode) and os.name != "nt"
                data = content.counted(content.pieces(file), on_progress)
                await self._write(path, data, mode=mode & 0o777 if known else None, user=user)
        return skipped

    @twin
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
            return await self._wire.offload(archives.unpack, tar, target)

    async def _download_file(
        self,
        source: Stream[M, bytes],
        info: FileInfo,
        target: Path,
        most: int | None,
        on_progress: OnProgress,
    ) -> None:
        if target.exists() and not target.is_file():  # such as /dev/null, which must not be replaced
            async with aclosing(source._items):
                await source._open()
                with target.open("wb") as file:
                    await self._save(source, file, most, on_progress)
        else:
            mode = int(info.mode, 8) if info.type == "file" else 0o666
            mode = target.stat().st_mode if target.exists() else mode  # a private file stays private
            with archives.replacing(target.resolve()) as scratch, archives.create(scratch, mode) as new:
                await self._save(source, new, most, on_progress)

    async def _save(
        self, source: Stream[M, bytes], file: IO[bytes], most: int | None, on_progress: OnProgress
    ) -> None:
        size = 0
        try:
            while (data := await source._next()) is not None:
                size += len(data)
                if most is not None and size > most:
                    raise UnsafeDownload(f"the sandbox sent more than {most} bytes. Raise max_bytes.")
                await self._wire.offload(file.write, data)
                if on_progress:
                    on_progress(size)
        finally:
            await source._close()

    @twin
    async def list(
        self, path: RemotePath = ".", *, depth: int = 1, user: str | None = None
    ) -> list[FileInfo]:
        return await self._wire.call(
            list[FileInfo], "GET", self._path, params={**_at(path, user), "depth": depth}
        )


def _at(path: RemotePath, user: str | None) -> dict[str, RemotePath | None]:
    return {"path": path, "user": user}
