"""The sandbox's accounts, and acting as one of them."""

from __future__ import annotations

import os

from sandlot.agent.channel import CallError

PRIVILEGED = os.geteuid() == 0  # otherwise the agent's own user is the only one

_tables: dict[str, tuple[object, list[list[str]]]] = {}


def _count_ids() -> int:
    """Count the usable ids, which run from 0 with no gap. Programs treat 2**31 and up as negative."""
    try:
        with open("/proc/self/uid_map", "rb") as table:
            return min(sum(int(line.split()[2]) for line in table), 1 << 31)
    except OSError:  # a kernel with no user namespaces
        return 1 << 31


_ID_COUNT = _count_ids()


class User:
    """Inside `with user:` the whole agent has this identity, so such a block must never await."""

    def __init__(self, name: str, uid: int, gid: int, groups: list[int], home: str, shell: str) -> None:
        self.name = name
        self.uid = uid
        self.gid = gid
        self.groups = groups
        self.home = home
        self.shell = shell

    def __enter__(self) -> None:
        # Keep root as the saved id, to switch back. In a child, exec discards it.
        os.setgroups(self.groups)
        os.setresgid(self.gid, self.gid, 0)
        os.setresuid(self.uid, self.uid, 0)

    def __exit__(self, *_: object) -> None:
        os.setresuid(0, 0, 0)
        os.setresgid(0, 0, 0)
        os.setgroups([])

    def switch_permanently(self) -> None:
        os.setgroups(self.groups)
        os.setgid(self.gid)
        os.setuid(self.uid)

    def take_ownership(self, made: str | int) -> None:
        """Give a new file to this user. A no-op here, because the user created it."""


class _UnprivilegedUser(User):
    """The user that an agent without privileges runs as."""

    def __enter__(self) -> None:
        pass

    def __exit__(self, *_: object) -> None:
        pass

    def switch_permanently(self) -> None:
        pass


class RootOnBehalfOf(User):
    """Root, acting for a user."""

    def __init__(self, user: User) -> None:
        super().__init__(user.name, user.uid, user.gid, user.groups, user.home, user.shell)

    def __enter__(self) -> None:
        pass

    def take_ownership(self, made: str | int) -> None:
        (os.fchown if isinstance(made, int) else os.lchown)(made, self.uid, self.gid)  # type: ignore[arg-type]


def find(text: str) -> User:
    """Look up `user` or `user:group`, each a name or a number. A number needs no account."""
    who, _, group = text.partition(":")
    if row := passwd_entry(who):
        name, uid, gid, home, shell = row[0], int(row[2]), int(row[3]), row[5], row[6]
    elif who in ("root", "0"):
        name, uid, gid, home, shell = "root", 0, 0, "/root", ""
    elif _is_id(who):
        name, uid, gid, home, shell = who, int(who), int(who), "/", ""
    else:
        raise CallError("unknown_user", f"there is no user {who!r} in the sandbox's /etc/passwd")
    if group:
        named = _find_row("/etc/group", group)
        if not named and not _is_id(group):
            raise CallError("unknown_user", f"there is no group {group!r} in the sandbox's /etc/group")
        gid = int(named[2] if named else group)
    if not PRIVILEGED:
        if uid != os.geteuid() or (group and gid != os.getegid()):
            raise CallError(
                "only_user", f"this sandbox has one user, {os.geteuid()}, and cannot act as {text!r}"
            )
        return _UnprivilegedUser(name, uid, os.getegid(), [], home if row and home else "/home", shell)
    groups = {int(row[2]) for row in _read_table("/etc/group") if row[3] and name in row[3].split(",")}
    return User(name, uid, gid, sorted({gid, *groups}), home or "/", shell)


def expand_home(path: str, home: str) -> str:
    """Replace a leading `~` in each PATH entry. Only bash expands it when searching PATH."""
    home = home.rstrip("/")
    return ":".join(home + entry[1:] if entry.startswith("~/") else entry for entry in path.split(":"))


def agent_user() -> User:
    return User("root", 0, 0, [], "/root", "") if PRIVILEGED else find(str(os.geteuid()))


def passwd_entry(who: str) -> list[str] | None:
    row = _find_row("/etc/passwd", who)
    return row if row and len(row) >= 7 and _is_id(row[3]) else None


def names_by_id(path: str) -> dict[int, str]:
    """Names by number, from /etc/passwd or /etc/group."""
    return {int(row[2]): row[0] for row in reversed(_read_table(path))}


def _is_id(text: str) -> bool:
    return text.isascii() and text.isdigit() and len(text) <= 10 and int(text) < _ID_COUNT


def _find_row(path: str, key: str) -> list[str] | None:
    for row in _read_table(path):
        if row[0] == key or row[2] == key:
            return row
    return None


def _read_table(path: str) -> list[list[str]]:
    try:
        info = os.stat(path)
        version = info.st_ino, info.st_size, info.st_mtime_ns
        if path not in _tables or _tables[path][0] != version:
            # The workload owns this file, and may have made it a FIFO or endless.
            fd = os.open(path, os.O_RDONLY | os.O_NONBLOCK)
            try:
                lines = os.fsdecode(os.read(fd, min(info.st_size, 4 << 20))).splitlines()
            finally:
                os.close(fd)
            rows = [line.split(":") for line in lines]
            _tables[path] = version, [row for row in rows if len(row) >= 4 and _is_id(row[2])]
    except OSError:
        return []
    return _tables[path][1]
