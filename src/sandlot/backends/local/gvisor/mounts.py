"""Volumes under gVisor. The host mounts each in the gofer's namespace, and the agent bind-mounts it."""

import hashlib
import os
from collections.abc import Callable
from pathlib import Path

from sandlot.backends.local.gvisor.container import GvisorContainer
from sandlot.backends.local.runtime import kit
from sandlot.backends.local.runtime.launch import run_in_new_thread
from sandlot.model.errors import Conflict, Invalid, SandlotError
from sandlot.model.guest import GuestPath
from sandlot.model.volumes import Mount

_MOUNTS_DIR = f"{kit.STATE}/mounts"  # gVisor does not cache this, so other sandboxes' writes are visible


async def mount(
    container: GvisorContainer,
    mount: Mount,
    add_mount: Callable[[str], None],
    remove_mount: Callable[[], None],
) -> None:
    source = _source_path(mount)
    await container.guest.ensure_directory(GuestPath(source, "/", "0"))
    await run_in_new_thread(lambda: add_mount(source))
    try:
        await container.guest.request("bind", source=source, path=mount.path)
    except SandlotError as error:
        await run_in_new_thread(remove_mount)
        raise Invalid(f"{error.message} Choose another path.", field="path") from None


async def unmount(container: GvisorContainer, mount: Mount, remove_mount: Callable[[], None]) -> None:
    if not container.kernel_pid:
        return
    try:
        await container.guest.request("unbind", source=_source_path(mount))
    except SandlotError:
        message = "a process has a file or its working directory there. End it, or stop the sandbox."
        raise Conflict(message, code="mount_busy") from None
    await run_in_new_thread(remove_mount)
    # Makes gVisor close the files it had open.
    await container.guest.request("unbind", source=_source_path(mount))


def has_mounts(container: GvisorContainer) -> bool:
    return os.fsencode(f"{_MOUNTS_DIR}/") in Path(f"/proc/{container.pid}/mountinfo").read_bytes()


def _source_path(mount: Mount) -> str:
    name = hashlib.sha256(os.fsencode(f"{mount.volume}\0{mount.host_path}\0{mount.path}")).hexdigest()[:16]
    return f"{_MOUNTS_DIR}/{name}"
