"""How crun's command line differs from runc's."""

import os
import shlex

from sandlot.backends.local import host
from sandlot.backends.local.cgroups import cgroup_tree


def is_crun(runtime: str) -> bool:
    return os.path.basename(os.path.realpath(runtime)).startswith("crun")


def adapt_command(program: str, argv: list[str], cgroup: str | None) -> tuple[str, list[str]]:
    """Return the program and arguments, adapted for crun. `cgroup` is the spec's `cgroupsPath`.

    On cgroup v1 each hierarchy may have the server in a different place. runc resolves a relative path in
    each, but crun resolves it from the root. So crun is started inside the cgroup, and told to make none.
    """
    if not is_crun(program) or (cgroup and os.path.isabs(cgroup)):
        return program, argv
    entries = cgroup_tree.child_cgroup(cgroup).make() if cgroup else []
    script = "".join(f"echo 0 > {shlex.quote(entry)} && " for entry in entries) + 'exec "$@"'
    return host.find_program("sh"), [
        "sh",
        "-c",
        script,
        "crun",
        program,
        "--cgroup-manager=disabled",
        *argv[1:],
    ]
