"""The resource usage of one process, read from the sandbox's /proc."""

import os
from contextlib import aclosing, suppress
from dataclasses import dataclass

from sandlot.backends.guest import Guest
from sandlot.model.errors import Forbidden, NotFound, SandboxFault
from sandlot.model.guest import GuestPath

_READ_LIMIT = 1 << 16  # bytes of a file, and descriptors counted


@dataclass(frozen=True, slots=True)
class ProcessUsage:
    cpu_seconds: float = 0
    resident_bytes: int = 0
    virtual_bytes: int = 0
    threads: int = 0
    open_files: int = 0
    read_bytes: int = 0
    written_bytes: int = 0


async def process_usage(guest: Guest, pid: int) -> ProcessUsage:
    """Read a process's usage. All values are 0 if it has ended.

    Open files and I/O are 0 if the process denies access to them, as sudo does.
    """

    def proc_path(name: str, user: str) -> GuestPath:
        return GuestPath(f"/proc/{pid}/{name}", "/", user)

    async def read(name: str, user: str = guest.superuser) -> bytes:
        async with aclosing(guest.read(proc_path(name, user))) as content:
            return (await anext(content, b""))[:_READ_LIMIT]

    try:
        stat = (await read("stat")).rpartition(b")")[2].split()
        # Reading these needs ptrace access, which root in a sandbox lacks for another user's process.
        owner, io, files = (await guest.stat(proc_path("", guest.superuser))).owner, {}, 0
        with suppress(Forbidden, NotFound):
            io = dict(line.split(b": ") for line in (await read("io", owner)).splitlines())
        with suppress(Forbidden):
            async with aclosing(guest.entries(proc_path("fd", owner), 1)) as batches:
                async for batch in batches:
                    if (files := files + len(batch)) >= _READ_LIMIT:
                        break
        return ProcessUsage(
            cpu_seconds=(int(stat[11]) + int(stat[12])) / os.sysconf("SC_CLK_TCK"),
            resident_bytes=int(stat[21]) * os.sysconf("SC_PAGE_SIZE"),
            virtual_bytes=int(stat[20]),
            threads=int(stat[17]),
            open_files=files,
            read_bytes=int(io.get(b"read_bytes", 0)),
            written_bytes=int(io.get(b"write_bytes", 0)),
        )
    except NotFound:
        return ProcessUsage()
    except (ValueError, IndexError, OverflowError):
        raise SandboxFault("the sandbox's /proc could not be parsed. Stop and start it.") from None
