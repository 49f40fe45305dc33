"""How crun's command line differs from runc's."""

import os
import shlex

from sandlot.backends.local import cgroup_tree, host


def is_crun(runtime: str) -> bool:
    return os.path.basename(os.path.realpath(runtime)).startswith("crun")


def adapt(program: str, argv: list[str], cgroup: str | None) -> tuple[str, list[str]]:
    """The program and arguments to run in place of these. `cgroup` is the spec's `cgroupsPath`.

    On cgroup v1 each hierarchy may have the server in a different place. runc resolves a relative path in
    each, but crun resolves it from the root. So crun is started inside the cgroup, and told to make none.
    """
    if not is_crun(program) or (cgroup and os.path.isabs(cgroup)):
        return program, argv
    entries = cgroup_tree.below_own(cgroup).make() if cgroup else []
    script = "".join(f"echo 0 > {shlex.quote(entry)} && " for entry in entries) + 'exec "$@"'
    return host.program("sh"), ["sh", "-c", script, "crun", program, "--cgroup-manager=disabled", *argv[1:]]
