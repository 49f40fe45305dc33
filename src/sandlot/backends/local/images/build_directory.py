"""A scratch directory for building one image, with limits on disk and memory use."""

import asyncio
import errno
import os
import re
import subprocess
from collections.abc import AsyncIterable, AsyncIterator, Callable, Sequence
from contextlib import asynccontextmanager, suppress
from pathlib import Path
from typing import TypeVar

from sandlot.backends.images import run_shielded
from sandlot.backends.local import host
from sandlot.backends.local import syscalls as sys
from sandlot.backends.local.runtime.launch import run_in_new_thread
from sandlot.model.errors import DiskFull, Invalid, SandlotError, SetupError, TooLarge, Unsupported

T = TypeVar("T")

_POLL_INTERVAL = 0.05  # seconds
_MAX_MEMORY = 1 << 30  # per tool; a malicious manifest could otherwise use any amount
_MIN_FREE_INODES = 10_000


class ToolFailed(Exception):
    """A tool failed. The message is its last line of output."""


def _disk_full_error() -> DiskFull:
    return DiskFull("the host's disk has no room for the image. Delete images or sandboxes, or make room.")


class BuildDirectory:
    def __init__(self, path: Path, max_bytes: int, floor_mb: int) -> None:
        self.path = path
        self.charged = 0
        self._max_bytes = max_bytes
        self._min_free_bytes = floor_mb << 20
        self._unchecked_bytes = 0

    @asynccontextmanager
    async def open(self) -> AsyncIterator[None]:
        try:
            self.path.mkdir(mode=0o700)
            yield
        except OSError as error:
            if error.errno in (errno.ENOSPC, errno.EDQUOT):
                raise _disk_full_error() from None
            if error.errno in (errno.ENAMETOOLONG, errno.ELOOP, errno.EINVAL, errno.E2BIG, errno.ENOTDIR):
                message = f"the image has a file that cannot be stored: {error.strerror}."
                raise Invalid(message, code="bad_image") from None
            raise
        finally:
            await self.run_in_thread(lambda: host.remove_tree(self.path))

    async def run_in_thread(self, work: Callable[[], T]) -> T:
        return await run_shielded(run_in_new_thread(work))

    def charge(self, size: int) -> None:
        self.charged += size
        self._unchecked_bytes += size
        if self._unchecked_bytes > 1 << 20 or self.charged > self._max_bytes:
            self._unchecked_bytes = 0
            self._check_space(self.charged, size)

    async def save_upload(self, source: AsyncIterable[bytes]) -> Path:
        """Save an upload, and decompress it if it is gzipped."""
        path, size = self.path / "files.tar", 0
        with path.open("x+b") as file:
            async for data in source:
                self._check_space(size := size + len(data))
                await run_shielded(asyncio.to_thread(file.write, data))
            file.seek(0)
            gzipped = file.read(2) == b"\x1f\x8b"
        if gzipped:
            try:
                await self.run("gzip", "--decompress", path.rename(f"{path}.gz").name)
            except ToolFailed as error:
                raise Invalid(f"the archive is damaged: {error}", code="bad_archive") from None
        return path

    async def run(
        self,
        *argv: str,
        env: dict[str, str] | None = None,
        network: int | None = None,
        files: Sequence[int] = (),
        on_written: Callable[[int], None] = lambda _: None,
    ) -> None:
        """Run a tool in this directory, without the host's credentials.

        It runs in the namespace `network`, or else in an empty network namespace.
        """
        try:
            # The tool dies with the thread that starts it, and so with the server.
            command = [
                host.find_program("setpriv"),
                "--pdeathsig=KILL",
                host.find_program(argv[0]),
                *argv[1:],
            ]
        except SetupError as error:
            raise Unsupported(f"this server cannot import images yet: {error.message}") from None
        trust = {name: os.environ[name] for name in ("SSL_CERT_FILE", "SSL_CERT_DIR") if name in os.environ}
        own = dict.fromkeys(("HOME", "TMPDIR", "XDG_RUNTIME_DIR"), str(self.path))
        cancelled = False

        def supervise() -> int:
            sys.unshare(sys.CLONE_NEWNET) if network is None else sys.setns(network, sys.CLONE_NEWNET)
            with (self.path / "output.log").open("wb") as output:
                process = subprocess.Popen(
                    command,
                    cwd=self.path,
                    env={"PATH": host.search_path(), **own, **trust, **(env or {})},
                    stdin=subprocess.DEVNULL,
                    stdout=output,
                    stderr=output,
                    pass_fds=files,
                    start_new_session=True,
                    umask=0o022,
                )
            try:
                while not cancelled:
                    with suppress(subprocess.TimeoutExpired):
                        return process.wait(_POLL_INTERVAL)
                    on_written(written := _read_proc_field(process.pid, "io", "wchar"))
                    self._check_space(written)
                    if _read_proc_field(process.pid, "status", "RssAnon") << 10 > _MAX_MEMORY:
                        raise TooLarge("the image takes too much memory to read.", code="image_too_large")
                return 0
            finally:
                process.kill()
                process.wait()

        job = asyncio.ensure_future(run_in_new_thread(supervise))
        try:
            code = await asyncio.shield(job)
        except asyncio.CancelledError:
            cancelled = True
            with suppress(SandlotError):
                await run_shielded(job)
            raise
        if code:
            raise self._tool_error()

    def _tool_error(self) -> Exception:
        self._check_space(0)  # on a full disk, the tool could not have written its error
        with (self.path / "output.log").open("rb") as file:
            file.seek(max(0, file.seek(0, os.SEEK_END) - 8192))
            output = file.read().decode(errors="replace").strip().rpartition("\n")[2]
        if "no space left on device" in output.lower():
            return _disk_full_error()
        output = re.sub(r'^time=.*? msg="(.*)"\s*$', r"\1", output).replace('\\"', '"')
        return ToolFailed(output.replace(str(self.path), "").strip(" \u2a2f")[:600])

    def _check_space(self, size: int, pending_bytes: int = 0) -> None:
        if size > self._max_bytes:
            raise TooLarge(
                f"the image takes more than the {self._max_bytes >> 20} MiB that are left for it. Use a "
                "smaller one, delete images or templates, or ask the operator about max_image_gb and "
                "quota_image_gb.",
                code="image_too_large",
                limit=self._max_bytes,
            )
        space = os.statvfs(self.path)
        few_inodes = space.f_files and space.f_favail < min(_MIN_FREE_INODES, space.f_files // 100)
        if space.f_bavail * space.f_frsize - pending_bytes <= self._min_free_bytes or few_inodes:
            raise _disk_full_error()


def _read_proc_field(pid: int, file: str, name: str) -> int:
    with suppress(OSError):
        if match := re.search(rf"^{name}:\s*(\d+)", Path(f"/proc/{pid}/{file}").read_text(), re.MULTILINE):
            return int(match[1])
    return 0
