"""Suggestions for an unknown name: a typo, a different naming style, or another product's term."""

import re
from collections.abc import Iterable

# Maps the field names of other APIs, Docker and `subprocess` to ours. The first of our names that the request
# accepts is suggested, so one row serves create and exec requests in every API.
_FIELD_SYNONYMS = {
    "cmd command commands script shell line": "command cmd program main argv code scripts",
    "args argv arguments entrypoint program": "argv args program main command cmd",
    "cwd workdir working_dir work_dir working_directory directory dir": "cwd workdir working_dir path",
    "env envs env_vars environment variables environment_variables": "env envs env_vars variables",
    "labels metadata tags annotations": "labels metadata label",
    "timeout timeout_ms timeout_s timeout_sec timeout_secs timeout_seconds time_limit": (
        "timeout_seconds timeout hard_ttl_seconds wait_seconds timeout_ms duration_seconds"
    ),
    "lifetime expires_in auto_delete_interval": "hard_ttl_seconds ttl_seconds timeout",
    "idle idle_timeout auto_stop_interval": "idle_timeout_seconds auto_stop_minutes",
    "auto_pause": "ttl_seconds",
    "memory mem mem_limit ram memory_mib memory_gb memory_limit": "memory_mb memory",
    "cpus cpu_count cpu_cores cores vcpu vcpus nano_cpus cpu_quota cpu_limit": "cpu cpu_count",
    "disk disk_size disk_size_mb disk_mb storage": "disk_gb size_gb",
    "shm shm_size": "shm_mb",
    "pids pids_limit": "max_processes",
    "template_id template_name": "template template_id",
    "docker_image image_name image_id base_image from_image": "image template",
    "volumes binds volume_mounts": "mounts",
    "secrets credentials": "credential_catalog credentials",
    "ports exposed_ports port_bindings": "previews",
    "allow_internet_access internet_access block_network network_disabled network_mode": "network",
    "allow_out allowlist allowed allow_list": "allow",
    "deny_out denylist blocked deny_list": "deny",
    "auto_remove remove rm stdin_open open_stdin": "open_stdin main_options",
    "tty pty": "terminal main_options",
    "input": "stdin",
    "username run_as": "user",
    "background detached": "detach",
    "repo repos repository git": "repositories",
    "sandbox_id sandbox_name container container_id id": "sandbox",
    "file file_path filename remote_path": "path",
    "content contents data text body": "content data",
    "source": "code",
    "columns width": "cols",
    "lines height": "rows",
    "status": "state states",
    "base_url api_url host endpoint domain": "url",
    "token key access_token": "api_key",
}


def nearest_field(wrong: str, known: Iterable[str]) -> str | None:
    """Like `nearest`, but also recognizes other products' names for request fields."""
    by_key = {_normalize(name): name for name in known}
    key = _normalize(wrong)
    if key in by_key:
        return by_key[key]
    synonyms: dict[str, str] = {}
    for theirs, ours in _FIELD_SYNONYMS.items():
        if meant := [by_key[name] for name in ours.replace("_", "").split() if name in by_key]:
            synonyms = dict.fromkeys(theirs.replace("_", "").split(), meant[0]) | synonyms
    return synonyms.get(key) or nearest(wrong, by_key.values()) or synonyms.get(nearest(key, synonyms) or "")


def nearest(wrong: str, known: Iterable[str]) -> str | None:
    """Return the closest known name, or None if no name is clearly the intended one."""
    wrong, known = wrong[:128], sorted(known)
    key, words = _normalize(wrong), _split_words(wrong)
    # One changed letter turns a short word into another, as `cmd` into `cwd`.
    allowed = 0 if len(key) < 3 else 1 if len(key) < 8 else 2
    distances = {
        name: _edit_distance(key, _normalize(name), substitution=1 if len(key) > 4 else 2)
        for name in known
        if abs(len(_normalize(name)) - len(key)) <= allowed
    }
    if distances and min(distances.values()) <= allowed:
        return min(distances, key=distances.__getitem__)
    longer = [name for name in known if words and _split_words(name)[: len(words)] == words]
    return longer[0] if len(longer) == 1 else None


def _split_words(name: str) -> list[str]:
    return re.findall(r"[^\W_]+", re.sub(r"(?<=[a-z])(?=[A-Z])", " ", name).lower())


def _normalize(name: str) -> str:
    return "".join(_split_words(name))


def _edit_distance(first: str, second: str, substitution: int) -> int:
    """The edit distance, in which swapping two neighbours is one edit."""
    rows = [list(range(len(second) + 1))]
    for i, char in enumerate(first, 1):
        row = [i]
        for j, theirs in enumerate(second, 1):
            cost = min(rows[-1][j] + 1, row[-1] + 1, rows[-1][j - 1] + substitution * (char != theirs))
            if i > 1 and j > 1 and (char, first[i - 2]) == (second[j - 2], theirs):
                cost = min(cost, rows[-2][j - 2] + 1)
            row.append(cost)
        rows.append(row)
    return rows[-1][-1]


def suggest_field(wrong: str, known: Iterable[str]) -> str:
    """Return a sentence that suggests the intended field, or lists all fields if that is unclear."""
    known = sorted(known)
    if near := nearest_field(wrong, known):
        return f"Did you mean {near!r}?"
    return f"Known: {', '.join(known)}." if known else "None is taken here."
