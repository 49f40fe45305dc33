"""Reads a build's Dockerfile and uploads its build context."""

import hashlib
import tempfile
from pathlib import Path
from typing import IO

from sandlot.model.errors import SetupError
from sandlot.sdk import archives, content
from sandlot.sdk.dockerignore import DockerIgnore
from sandlot.sdk.errors import InvalidRequest, NotFound
from sandlot.sdk.sync_and_async import M, Resource
from sandlot.settings.text import read_text


def read(file: Path) -> str:
    try:
        return read_text(file)
    except SetupError as error:
        raise InvalidRequest(f"{error.message.rstrip('.')}.") from None


class BuildContexts(Resource[M]):
    async def upload(self, directory: Path, dockerfile: Path | None) -> str:
        """Upload the context and return its name. The name is a hash, so unchanged files are sent once."""
        with tempfile.TemporaryFile() as tar:
            name = await self._http.offload(_pack, directory, dockerfile, tar)
            try:
                await self._http.fetch("GET", f"{self._path}/{name}")
            except NotFound:
                await self._http.fetch(
                    "PUT", f"{self._path}/{name}", content=content.to_body(tar), min_read_timeout=None
                )
        return name


def _pack(directory: Path, dockerfile: Path | None, tar: IO[bytes]) -> str:
    ignore_files = [Path(f"{dockerfile}.dockerignore")] * bool(dockerfile) + [directory / ".dockerignore"]
    if (
        not any(file.exists() for file in ignore_files)
        and (misnamed := directory / ".dockerignore.txt").exists()
    ):
        raise InvalidRequest(f"{misnamed} would not be read. Rename it to .dockerignore.")
    ignore = DockerIgnore(next((read(file) for file in ignore_files if file.exists()), ""))
    digest = hashlib.sha256()
    for data in archives.pack(directory, [], ignore.walk(directory)):
        digest.update(data)
        tar.write(data)
    tar.seek(0)
    return digest.hexdigest()[:40]
