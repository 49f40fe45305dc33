"""The mapping of sandbox user and group ids to host ids, and its record in the data directory.

As root, the server maps sandboxes to a fixed range. A non-root account is id 0 in a user namespace, followed
by its 65,536 subordinate ids. The last of these is the gateway's, so its sandboxes lack only id 65535.

Higher ids use a second range if the host has one free: for root, the upper half of all ids; for another
account, its subordinate ids after the first 65,536.
"""

import functools
import grp
import json
import os
import pwd
import subprocess
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path
from typing import NamedTuple

from sandlot.model.errors import SetupError
from sandlot.settings import packages
from sandlot.settings.durable import write_durably

# Root inside a sandbox is this id outside. No account tool hands out ids here: useradd's subordinate ranges
# end at 600 million, and systemd's container ranges at 1,879 million.
FIRST_ID = 1_900_000_000
ID_COUNT = 65536

# From 65536 up, sandbox id N is host id N plus this offset. sssd and Active Directory use lower ids.
_HIGH_OFFSET = 1 << 31
_HIGH_END = (1 << 31) - 2  # the next two would be -2 and -1 on the host, which mean "nobody" and "no id"
_FIRST_IN_NAMESPACE = 1
_VERSION = 2

SubordinateIds = tuple[int, int]  # the first user id and the first group id, on the host


@dataclass(frozen=True, slots=True)
class IdRecord:
    first_id: int
    directories: bool  # whether disks are directories rather than images
    subordinate: SubordinateIds | None = None  # None for root


class IdMapping(NamedTuple):
    """A line of an id map."""

    inside: int
    outside: int
    size: int


def id_count(first_id: int) -> int:
    """Return the size of a sandbox's first id range. The next host id is the gateway's."""
    return ID_COUNT - 1 if first_id == _FIRST_IN_NAMESPACE else ID_COUNT


@functools.cache
def id_map(first_id: int) -> tuple[IdMapping, ...]:
    """A sandbox's id map, for users and groups alike. Inside, its ids run from 0 with no gap."""
    low = IdMapping(0, first_id, id_count(first_id))
    if first_id == _FIRST_IN_NAMESPACE:
        start, claimed = first_id + low.size + 1, []
    else:
        start, claimed = _HIGH_OFFSET + low.size, [it for kind in ("uid", "gid") for _, it in _table(kind)]
    ends = [_mapped_end("uid", start), _mapped_end("gid", start), start + _HIGH_END - low.size]
    size = min(*ends, *(it.start for it in claimed if it.stop > start)) - start
    return (low, IdMapping(low.size, start, size)) if size > 0 else (low,)


def to_host_id(first_id: int, id: int) -> int | None:
    """Map a sandbox id to its host id. Return None if it is not mapped."""
    for inside, outside, size in id_map(first_id):
        if inside <= id < inside + size:
            return outside + id - inside
    return None


def is_root() -> bool:
    """Whether this is real root (on the host or in a full container), not root of a rootless namespace."""
    return os.geteuid() == 0 and _parent_namespace_id("uid", FIRST_ID, ID_COUNT + 1) is not None


def first_id() -> int:
    return FIRST_ID if is_root() else _FIRST_IN_NAMESPACE


def host_uid() -> int:
    """The user id that this process has on the host."""
    return os.geteuid() or _parent_namespace_id("uid", 0, 1) or 0


def account_name() -> str:
    with suppress(KeyError):
        return pwd.getpwuid(host_uid()).pw_name
    return str(host_uid())


def mapped_subordinate_ids() -> SubordinateIds:
    """Return the first subordinate ids on the host. Call this inside the rootless user namespace."""
    uid, gid = (
        _parent_namespace_id(kind, _FIRST_IN_NAMESPACE, ID_COUNT, whole=True) for kind in ("uid", "gid")
    )
    if uid is None or gid is None:
        raise SetupError(
            f"this user namespace has no range of {ID_COUNT:,} ids from 1 up. Run this outside it, or as an "
            "account that has subordinate ids in it."
        )
    return uid, gid


def granted_subordinate_ids(wanted: SubordinateIds | None = None) -> SubordinateIds:
    """Return `wanted` if the account still has it, or else its first range that is large enough."""
    found = []
    for kind, own, first in zip(("uid", "gid"), (os.geteuid(), os.getegid()), wanted or (0, 0), strict=True):
        ranges = [it for it in _account_ranges(kind) if len(it) >= ID_COUNT]
        firsts = [first for it in ranges if first in it and first + ID_COUNT - 1 in it]
        # Skip ranges that contain the account's own id: a sandbox user would map to the account.
        usable = [it for it in firsts + [it.start for it in ranges] if not it <= own < it + ID_COUNT and it]
        if not usable:
            spare = _first_free_range()
            raise SetupError(
                f"{account_name()} has no range of {ID_COUNT:,} subordinate ids in /etc/sub{kind}. "
                f"Run: {_usermod_command((spare, spare))}"
            )
        found.append(usable[0])
    return found[0], found[1]


def granted_count(subordinate: SubordinateIds) -> int:
    """Count the account's consecutive subordinate ids from `subordinate`, for both users and groups."""
    counts = [_HIGH_END]
    for kind, own, first in zip(("uid", "gid"), (os.geteuid(), os.getegid()), subordinate, strict=True):
        end = first + ID_COUNT
        for ids in sorted(_account_ranges(kind), key=lambda it: it.start):
            if end in ids:
                end = ids.stop
        counts.append((own if first < own < end else end) - first)
    return min(counts)


def read_record(root: Path) -> IdRecord | None:
    """Read ids.json from `root`, the local backend's directory."""
    try:
        data = json.loads((root / "ids.json").read_text())
        if "version" not in data:
            return IdRecord(data["first_id"], directories=False)
        if data["version"] > _VERSION:
            raise SetupError(f"{root}/ids.json is of a newer format. Run the newer Sandlot that wrote it.")
        host = data["subordinate"]
        return IdRecord(data["first"], data["disks"] == "directories", (host[0], host[1]) if host else None)
    except (FileNotFoundError, NotADirectoryError):
        return None
    except PermissionError:
        raise _wrong_owner_error(root) from None
    except (ValueError, LookupError, TypeError):
        raise SetupError(f"{root}/ids.json is damaged. Restore it from a backup.") from None


def check_record(root: Path, subordinate: SubordinateIds | None) -> IdRecord | None:
    """Raise if the data directory was created with different ids. Changes nothing."""
    if not (record := read_record(root)):
        return None
    if bool(record.subordinate) != bool(subordinate):
        raise _wrong_owner_error(root, record)
    if record.subordinate and record.subordinate != subordinate:
        raise SetupError(
            f"the files in {root.parent} belong to the subordinate ids from {record.subordinate[0]}, which "
            f"{account_name()} no longer has. Nothing was changed. If no other account has them now, run: "
            f"{_usermod_command(record.subordinate)}"
        )
    return record


def ensure_record(root: Path) -> IdRecord:
    """Return the data directory's id record, and create it if it is missing."""
    subordinate = None if is_root() else mapped_subordinate_ids()
    if not (record := check_record(root, subordinate)):
        _write_record(root, record := IdRecord(first_id(), not has_loop_devices(), subordinate))
    return record


def update_after_restore(root: Path) -> None:
    """Update the record after restoring a backup, which gave the files this account's ids."""
    if record := read_record(root):
        if bool(record.subordinate) == is_root():
            made = "an ordinary account" if record.subordinate else "root"
            raise SetupError(f"the backup is of a server that ran as {made}. Restore it as {made}.")
        if record.subordinate:
            _write_record(root, IdRecord(record.first_id, record.directories, mapped_subordinate_ids()))


def has_loop_devices() -> bool:
    with suppress(OSError), open("/dev/loop-control", "rb"):
        return is_root()
    return False


def _write_record(root: Path, record: IdRecord) -> None:
    data: dict[str, object] = {"first_id": record.first_id, "count": ID_COUNT}
    if record.directories:  # use different keys, so that a release without directory disks fails to start
        data = {"version": _VERSION, "first": record.first_id, "disks": "directories"}
        data["subordinate"] = record.subordinate
    write_durably(root / "ids.json", json.dumps(data))


def _wrong_owner_error(root: Path, record: IdRecord | None = None) -> SetupError:
    owner = "another user"
    with suppress(OSError, KeyError):
        owner = pwd.getpwuid(root.parent.stat().st_uid).pw_name
    if record:
        owner = f"the account {owner}" if record.subordinate else "root"
    return SetupError(
        f"{root.parent} is the data directory of a server that runs as {owner}. Nothing was changed. "
        "Run this as that user, or give it a --data-dir of its own."
    )


def _usermod_command(first: SubordinateIds) -> str:
    uids, gids = (f"{it}-{it + ID_COUNT - 1}" for it in first)
    return f"sudo usermod --add-subuids {uids} --add-subgids {gids} {account_name()}"


def _parent_namespace_id(kind: str, first: int, length: int, whole: bool = False) -> int | None:
    """Map an id to the parent namespace, if `length` consecutive ids from it are mapped."""
    for line in Path(f"/proc/self/{kind}_map").read_text().splitlines():
        inside, outside, size = map(int, line.split())
        if (inside == first if whole else inside <= first) and first + length <= inside + size:
            return outside + first - inside
    return None


def _mapped_end(kind: str, first: int) -> int:
    """Return the exclusive end of the mapped range that contains `first`, or `first` if none does."""
    for line in Path(f"/proc/self/{kind}_map").read_text().splitlines():
        inside, _, size = map(int, line.split())
        if inside <= first < inside + size:
            return inside + size
    return first


def _table(kind: str) -> list[tuple[str, range]]:
    rows = []
    with suppress(OSError):
        for line in Path(f"/etc/sub{kind}").read_text(errors="replace").splitlines():
            with suppress(ValueError):
                name, first, size = line.split(":")
                rows.append((name, range(int(first), int(first) + int(size))))
    return rows


def _account_ranges(kind: str) -> list[range]:
    ranges = [ids for name, ids in _table(kind) if name in (account_name(), str(host_uid()))]
    if not ranges and packages.is_installed("getsubids"):  # a directory service may assign them
        argv = ["getsubids", *(["-g"] if kind == "gid" else []), account_name()]
        for line in subprocess.run(argv, capture_output=True, text=True).stdout.splitlines():
            first, size = map(int, line.split()[-2:])
            ranges.append(range(first, first + size))
    return ranges


def _first_free_range() -> int:
    """Return the start of an unassigned id range."""
    taken = [ids for kind in ("uid", "gid") for _, ids in _table(kind)]
    known = [os.geteuid(), *(it.pw_uid for it in pwd.getpwall()), *(it.gr_gid for it in grp.getgrall())]
    first = 100_000
    for ids in sorted([*taken, *(range(it, it + 1) for it in known)], key=lambda it: it.start):
        if ids.start < first + ID_COUNT and first < ids.stop:
            first = ids.stop
    return first
