"""The local backend's image store. Each image is an unpacked tree, named by its digest."""

import asyncio
import secrets
from collections.abc import AsyncGenerator, AsyncIterable, AsyncIterator, Callable, Sequence
from contextlib import asynccontextmanager
from dataclasses import replace
from pathlib import Path

from sandlot.backends.images import ImageHold, ImageStore, RemoteImage, StoredImage, run_shielded
from sandlot.backends.local import host
from sandlot.backends.local import syscalls as sys
from sandlot.backends.local.images import rootfs_trees, tarballs, unpacking
from sandlot.backends.local.images.build_directory import BuildDirectory
from sandlot.backends.local.layout import Layout
from sandlot.backends.local.machine_files import read_json
from sandlot.backends.local.network import network_layer
from sandlot.backends.local.runtime import kit
from sandlot.model.images import Progress
from sandlot.model.sandbox import Image
from sandlot.settings.durable import fsync_path
from sandlot.settings.schema import Settings


class LocalImages(ImageStore):
    def __init__(self, settings: Settings, layout: Layout, base: Image) -> None:
        super().__init__()
        self._settings = settings
        self._layout = layout
        self._base = _with_gateway_env(base)
        self._scratch = layout.root / "scratch"
        host.remove_tree(self._scratch)
        self._scratch.mkdir(mode=0o700)

    @property
    def base(self) -> Image:
        return self._base

    @property
    def python(self) -> list[str]:
        return list(kit.interpreter_argv(kit.MOUNT))

    async def pull(self, remote: RemoteImage, max_bytes: int, progress: Progress) -> StoredImage:
        async with self._build_directory(max_bytes) as build_dir:
            await unpacking.download(build_dir, remote, progress)
            return await self._unpack(build_dir, progress)

    async def load(self, archive: AsyncIterable[bytes], max_bytes: int) -> StoredImage:
        async with self._build_directory(max_bytes) as build_dir:
            path = await build_dir.save_upload(archive)
            await unpacking.convert_to_oci(
                build_dir, await build_dir.run_in_thread(lambda: tarballs.image_source(path))
            )
            return await self._unpack(build_dir, Progress())

    async def commit(self, machine: str, image: Image, max_bytes: int) -> StoredImage:
        def merge() -> None:
            sys.unshare(sys.CLONE_NEWNS)  # the mount ends with the thread
            sys.mount("", "/", flags=sys.MS_REC | sys.MS_SLAVE)
            (mounted := build_dir.path / "disk").mkdir()
            files = self._layout.machine(machine)
            with files.disks.attach(files.disk, read_only=True) as mount:
                mount(str(mounted))
            parent = self._layout.image(image.digest) / "rootfs"
            made = build_dir.path / "made/rootfs"
            rootfs_trees.merge_overlay(
                parent, mounted / "upper", made, build_dir.charge, files.disks.overlay_xattr_prefix
            )

        async with self._build_directory(max_bytes) as build_dir:
            await build_dir.run_in_thread(merge)
            hold = await self._install(build_dir, f"sha256:{secrets.token_hex(32)}")
            return StoredImage(replace(image, digest=hold.digest), build_dir.charged, hold)

    async def put_files(self, archive: AsyncIterable[bytes], max_bytes: int) -> tuple[ImageHold, int]:
        async with self._build_directory(max_bytes) as build_dir:
            path = await build_dir.save_upload(archive)
            build_dir.charge(path.stat().st_size)
            # Not "sha256:", or an upload identical to an image's manifest could replace that image.
            digest = f"files:{await build_dir.run_in_thread(lambda: tarballs.validate_and_hash(path))}"
            path.rename(build_dir.path / "made/files.tar")
            return await self._install(build_dir, digest), build_dir.charged

    async def fingerprint(self, digest: str, sources: Sequence[str]) -> str:
        return await asyncio.to_thread(
            tarballs.fingerprint, self._layout.image(digest) / "files.tar", sources
        )

    async def read_files(self, digest: str) -> AsyncGenerator[bytes]:
        with (self._layout.image(digest) / "files.tar").open("rb") as file:
            while data := await asyncio.to_thread(file.read, 1 << 20):
                yield data

    async def _delete_all_except(self, kept: Callable[[], set[str]]) -> None:
        def unwanted(paths: set[Path]) -> set[Path]:
            return paths - {self._layout.image(digest) for digest in (self._base.digest, *kept())}

        if unwanted(await asyncio.to_thread(self._unused_images)):
            # Check again, with no await between the check and the rename.
            moved = [
                path.rename(self._scratch / secrets.token_hex(8)) for path in unwanted(self._unused_images())
            ]
            for path in moved:
                await run_shielded(asyncio.to_thread(host.remove_tree, path))

    def _unused_images(self) -> set[Path]:
        """Return the images that no disk is based on."""
        layout = self._layout
        unused = {path for path in layout.images.iterdir() if path.is_dir()}
        # The order in which disks move, so none is missed.
        for directory in layout.machines, layout.snapshots, layout.trash:
            for files in map(layout.files, directory.iterdir()):
                if digest := read_json(files.metadata).get("image"):
                    unused.discard(layout.image(digest))
                elif directory != layout.trash and files.disk.exists() and not files.spare_marker.exists():
                    return set()  # this disk's image is unknown, so keep them all
        return unused

    @asynccontextmanager
    async def _build_directory(self, max_bytes: int) -> AsyncIterator[BuildDirectory]:
        build_dir = BuildDirectory(
            self._scratch / secrets.token_hex(8), max_bytes, self._settings.disk_floor_mb
        )
        async with build_dir.open():
            (build_dir.path / "made").mkdir(mode=0o700)
            yield build_dir

    async def _unpack(self, build_dir: BuildDirectory, progress: Progress) -> StoredImage:
        """Unpack even if the image is already stored, so that timing does not reveal others' images."""
        image, command = unpacking.read_image_config(build_dir)
        await unpacking.unpack(
            build_dir, image, build_dir.path / "made/rootfs", self._layout.first_id, progress
        )
        return StoredImage(
            _with_gateway_env(image), build_dir.charged, await self._install(build_dir, image.digest), command
        )

    async def _install(self, build_dir: BuildDirectory, digest: str) -> ImageHold:
        hold, target = self.hold(digest), self._layout.image(digest)
        await build_dir.run_in_thread(lambda: host.run("sync", "--file-system", build_dir.path))
        if not target.exists():
            (build_dir.path / "made").rename(target)
            await build_dir.run_in_thread(lambda: fsync_path(self._layout.images))
        return hold


def _with_gateway_env(image: Image) -> Image:
    return replace(image, env=network_layer.ENV | image.env)
