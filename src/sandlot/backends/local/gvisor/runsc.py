"""Runs `runsc` commands for one machine."""

import functools
import hashlib
import json
import os
import shlex
import subprocess
from collections.abc import Sequence
from contextlib import ExitStack, suppress
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from sandlot.agent.gvisor import CONNECT_PREFIX
from sandlot.backends.local import host
from sandlot.backends.local import syscalls as sys
from sandlot.backends.local.cgroups.cgroup import Cgroup
from sandlot.backends.local.gvisor.saved_memory import boot_id
from sandlot.backends.local.machine_files import read_json
from sandlot.backends.local.network import veth
from sandlot.backends.local.runtime import kit, launch
from sandlot.model.errors import SandboxFault

NAME = "runsc"
SIDECARS = "gvisor-bin"  # helper programs that ship beside runsc since July 2026

_TIMEOUT = 600  # seconds; a large memory is slow to save and to load
# The agent needs these in gVisor's kernel. Its children get only SYS_PTRACE.
_CAPABILITIES = ["CAP_SYS_ADMIN", "CAP_SYS_PTRACE", "CAP_SYS_RESOURCE"]
# By default, newer releases keep root file system changes in their own overlay, and lose them at a stop.
_FLAGS = ["--overlay2=none", "--ignore-cgroups"]
# runsc records its state directory's path. A relative path stays valid if the data directory moves.
_FLAGS += ["--root=.", "--log=log"]


def is_runsc(runtime: str) -> bool:
    return NAME in os.path.basename(runtime)


def pin_binary(program: str, kits: Path) -> Path:
    """Copy runsc into the kits directory. Only the build that saved a checkpoint can restore it."""
    info = os.stat(program)
    name = f"{NAME}-{info.st_size:x}-{info.st_mtime_ns:x}"
    if others := sidecars(program):
        versions = [(path.name, path.stat().st_size, path.stat().st_mtime_ns) for path in others]
        name += f"-{hashlib.sha256(repr(versions).encode()).hexdigest()[:12]}"
    target = kits / name
    with host.build_atomically(target) as scratch:
        if scratch:
            host.run("install", "--mode=755", program, scratch / NAME)
            if others:
                host.run("install", "--mode=755", "-D", f"--target-directory={scratch / SIDECARS}", *others)
    return target


def sidecars(program: str) -> list[Path]:
    """List the helper programs beside runsc or, if it is a symlink, beside its target."""
    for path in Path(program), Path(program).resolve():
        if found := sorted(it for it in path.with_name(SIDECARS).glob("*") if it.is_file()):
            return found
    return []


def lacks_sidecars(program: str) -> bool:
    """Whether this release needs sidecars but was installed without them."""
    return any(name.startswith("sidecar-") for name in supported_flags(Path(program))) and not sidecars(
        program
    )


@functools.cache
def supported_flags(program: Path) -> frozenset[str]:
    """Return the names of the flags that this build supports."""
    output = subprocess.run([program, "flags"], stdin=subprocess.DEVNULL, capture_output=True, text=True)
    lines = (output.stdout + output.stderr).splitlines()
    return frozenset(line.split()[0].lstrip("-") for line in lines if line.startswith("  -"))


@dataclass(frozen=True, slots=True)
class RunscStatus:
    state: str  # creating, created, running or paused
    kernel: int  # the PIDs of the sentry (kernel) and the gofer (file server)
    files: int


@dataclass(frozen=True, slots=True)
class Runsc:
    build: Path
    directory: Path  # the machine's directory

    @property
    def state(self) -> Path:
        return self.directory / NAME

    def reset(self) -> None:
        """Clear the state directory. Call this before each start."""
        host.remove_tree(self.state)
        self.state.mkdir()
        (self.state / "boot").write_text(boot_id())

    def never_started(self) -> bool:
        """Whether runsc has not started since `reset`. False after a host reboot, when that is unknown."""
        with suppress(FileNotFoundError):
            return (self.state / "boot").read_text() == boot_id() and not self.status()
        return False

    def status(self) -> RunscStatus | None:
        return _read_status(self.state)

    def start(
        self,
        plan: launch.LaunchPlan,
        network: int,
        cgroup: Cgroup,
        stdio_fds: Sequence[int],
        memory: Path | None,
    ) -> RunscStatus:
        """Boot, or restore from `memory`. Call this through `run_in_new_thread`."""
        options = list(_FLAGS)
        # After an upgrade, the spec may differ from the one that the memory was saved with.
        if memory and "restore-spec-validation" in supported_flags(self.build / NAME):
            options.append("--restore-spec-validation=ignore")
        with ExitStack() as stack:
            program, state, saved = (
                stack.enter_context(launch.proc_fd_path(path))
                for path in (self.build / NAME, self.state, memory or self.state)
            )
            tree = None
            if (self.build / SIDECARS).is_dir():
                stack.callback(os.close, tree := sys.open_tree(str(self.build / SIDECARS)))
            spec = _adapt_spec(launch.stage_rootfs(plan), f"/proc/{os.getpid()}/fd/{network}")
            _hide_net_core_sysctls(network)
            env = {} if tree is None else _stage_sidecars(tree)
            Path("config.json").write_text(json.dumps(spec))
            verb = ["restore", f"--image-path={saved}"] if memory else ["run"]
            argv = [program, *options, *verb, f"--bundle={os.getcwd()}", "--detach", plan.name]
            os.chdir(state)
            line = (
                "".join(f"echo 0 > {shlex.quote(procs_file)} && " for procs_file in cgroup.make())
                + 'exec "$@"'
            )
            if _call(["sh", "-c", line, NAME, *argv], *stdio_fds, env=env) or not (
                status := _read_status(Path())
            ):
                raise SandboxFault(
                    f"runsc could not start the sandbox: {_stderr_tail(Path('log'), stdio_fds[2])}"
                )
        return status

    def run_command(self, verb: str) -> None:
        """Run `pause` or `resume` on the sandbox's tasks. Its network stack keeps responding."""
        if _call(self._argv(verb), cwd=self.state):
            raise SandboxFault(f"runsc could not {verb} the sandbox: {_stderr_tail(self.state / 'log')}")

    def checkpoint(self, memory: Path, exit_code_file: Path) -> None:
        """Checkpoint, which always ends the sandbox. The exit code is saved even if the server dies."""
        line = 'out=$1; shift; "$@"; echo $? > "$out.new" && mv "$out.new" "$out"'
        _call(
            [
                "sh",
                "-c",
                line,
                NAME,
                str(exit_code_file),
                *self._argv("checkpoint", f"--image-path={memory}"),
            ],
            cwd=self.state,
        )

    def has_running_command(self) -> bool:
        """Whether a runsc command is running for this machine, such as one left by a crashed server."""
        for path in Path("/proc").glob("[0-9]*/cmdline"):
            with suppress(OSError):
                words = path.read_bytes().split(b"\0")
                if words[-2:-1] == [os.fsencode(self.directory.name)] and {
                    b"--detach",
                    b"checkpoint",
                    b"pause",
                } & {*words}:
                    return True
        return False

    def log_tail(self) -> str:
        return _stderr_tail(self.state / "log")

    def _argv(self, *words: str) -> list[str]:
        return [str(self.build / NAME), *_FLAGS, *words, self.directory.name]


def _read_status(state: Path) -> RunscStatus | None:
    with suppress(StopIteration, KeyError, TypeError):
        data = read_json(next(state.glob("*.state")))
        return RunscStatus(data["status"], data["sandbox"]["pid"], data["goferPid"])
    return None


def _hide_net_core_sysctls(network: int) -> None:
    """Hide `rmem_default`, which older runsc takes to mean the host's network namespace.

    Newer kernels have that file in every namespace.
    """
    os.mkdir("proc")
    sys.mount("proc", "proc", "proc")  # gVisor can mount /proc only if another procfs is fully visible
    with veth.in_namespace(network):
        sys.mount("hidden", "/proc/sys/net/core", "tmpfs", sys.MS_RDONLY)


def _stage_sidecars(tree: int) -> dict[str, str]:
    """Mount the sidecars and return their environment variable.

    They run as the sandbox's root user, who cannot enter the kits directory.
    """
    os.mkdir(SIDECARS)
    sys.move_mount(tree, SIDECARS)
    return {"GVISOR_SIDECAR_BINARIES_DIR": os.path.abspath(SIDECARS)}


def _adapt_spec(spec: dict[str, Any], network: str) -> dict[str, Any]:
    process, linux = spec["process"], spec["linux"]
    python = list(kit.interpreter_argv(kit.MOUNT))
    process["args"] = [
        *python,
        "-c",
        f"from sandlot.agent.gvisor import main; main({kit.STATE!r}, {python!r})",
    ]
    process["capabilities"] = {
        name: [*held, *_CAPABILITIES] for name, held in process["capabilities"].items()
    }
    mounts = [it for it in spec["mounts"] if it.get("type") not in ("cgroup", "mqueue")]
    # gVisor puts /tmp in memory unless a mount names it, and it skips mounts of an unknown type.
    spec["mounts"] = [{"type": "bind", **it} for it in mounts] + [{"destination": "/tmp", "type": "disk"}]
    namespaces = [{"type": "user"}, {"type": "network", "path": network}]
    spec["linux"] = {
        "namespaces": namespaces,
        **{name: linux[name] for name in ("uidMappings", "gidMappings")},
    }
    return spec


def _call(
    argv: list[str], *stdio_fds: int, cwd: Path | None = None, env: dict[str, str] | None = None
) -> int:
    stdin, stdout, stderr = stdio_fds or [subprocess.DEVNULL] * 3
    env = {"PATH": host.search_path(), **(env or {})}
    try:
        return subprocess.call(
            argv,
            stdin=stdin,
            stdout=stdout,
            stderr=stderr,
            env=env,
            cwd=cwd,
            start_new_session=True,
            timeout=_TIMEOUT,
        )
    except subprocess.TimeoutExpired:
        return 1


def _stderr_tail(log: Path, stderr: int | None = None) -> str:
    output = b""
    if stderr is not None:
        os.set_blocking(stderr, False)
        with suppress(BlockingIOError):
            output = os.read(stderr, 1 << 16)
        if output.startswith(CONNECT_PREFIX):  # the server's connect line, which a later start still needs
            call, _, output = output.partition(b"\n")
            os.write(stderr, call + b"\n")
    with suppress(OSError):
        output = output or log.read_bytes()
    return output.decode(errors="replace").strip()[-500:] or "no output"
