"""Running `runsc` on one machine."""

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
SIDECARS = "gvisor-bin"  # since July 2026, a directory of further programs beside runsc

_TIMEOUT = 600  # seconds; a large memory is slow to save and to load
# The agent needs these in gVisor's kernel, and keeps all but SYS_PTRACE from what it starts.
_CAPABILITIES = ["CAP_SYS_ADMIN", "CAP_SYS_PTRACE", "CAP_SYS_RESOURCE"]
# Later releases would keep the root's changes to themselves, and lose them at a stop.
_FLAGS = ["--overlay2=none", "--ignore-cgroups"]
# It runs in the directory of its state, whose name it records: a relative one stays right wherever that is.
_FLAGS += ["--root=.", "--log=log"]


def is_runsc(runtime: str) -> bool:
    return NAME in os.path.basename(runtime)


def pin_binary(program: str, kits: Path) -> Path:
    """A copy among the kits. Only the build that saved a memory can load it, upgrades notwithstanding."""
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
    """They lie beside the program or, if that is a link, beside its target."""
    for path in Path(program), Path(program).resolve():
        if found := sorted(it for it in path.with_name(SIDECARS).glob("*") if it.is_file()):
            return found
    return []


def lacks_sidecars(program: str) -> bool:
    """Whether it is a release that has them, and was installed without them."""
    return any(name.startswith("sidecar-") for name in supported_flags(Path(program))) and not sidecars(
        program
    )


@functools.cache
def supported_flags(program: Path) -> frozenset[str]:
    """The names of the options that this build has."""
    output = subprocess.run([program, "flags"], stdin=subprocess.DEVNULL, capture_output=True, text=True)
    lines = (output.stdout + output.stderr).splitlines()
    return frozenset(line.split()[0].lstrip("-") for line in lines if line.startswith("  -"))


@dataclass(frozen=True, slots=True)
class RunscStatus:
    state: str  # creating, created, running or paused
    kernel: int  # the process ids of gVisor's kernel and of its file server
    files: int


@dataclass(frozen=True, slots=True)
class Runsc:
    build: Path
    directory: Path  # the machine's

    @property
    def state(self) -> Path:
        return self.directory / NAME

    def reset(self) -> None:
        """Before each start."""
        host.remove_tree(self.state)
        self.state.mkdir()
        (self.state / "boot").write_text(boot_id())

    def never_started(self) -> bool:
        """Since the reset. After a restart of the host that cannot be known."""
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
        ends: Sequence[int],
        memory: Path | None,
    ) -> RunscStatus:
        """Boot, or go on from `memory`. Call it through `on_own_thread`."""
        options = list(_FLAGS)
        # A later Sandlot's spec may differ from the one that the memory was saved under.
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
            if _call(["sh", "-c", line, NAME, *argv], *ends, env=env) or not (status := _read_status(Path())):
                raise SandboxFault(f"runsc could not start the sandbox: {_stderr_tail(Path('log'), ends[2])}")
        return status

    def run_command(self, verb: str) -> None:
        """`pause` or `resume` its tasks. Its kernel goes on answering the network."""
        if _call(self._argv(verb), cwd=self.state):
            raise SandboxFault(f"runsc could not {verb} the sandbox: {_stderr_tail(self.state / 'log')}")

    def checkpoint(self, memory: Path, outcome: Path) -> None:
        """Ends the sandbox, even if it fails. `outcome` gets the exit code, even if the server dies."""
        line = 'out=$1; shift; "$@"; echo $? > "$out.new" && mv "$out.new" "$out"'
        _call(
            ["sh", "-c", line, NAME, str(outcome), *self._argv("checkpoint", f"--image-path={memory}")],
            cwd=self.state,
        )

    def has_running_command(self) -> bool:
        """Whether a command on this machine runs, such as one that a dead server left."""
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
    """Older releases take any network namespace with `rmem_default` for the host's. Now all have it."""
    os.mkdir("proc")
    sys.mount("proc", "proc", "proc")  # gVisor may mount one only if some other is wholly in view
    with veth.in_namespace(network):
        sys.mount("hidden", "/proc/sys/net/core", "tmpfs", sys.MS_RDONLY)


def _stage_sidecars(tree: int) -> dict[str, str]:
    """Returns the variable that names them. They run as the sandbox's root, who cannot enter the kits."""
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
    # gVisor keeps /tmp in memory unless a mount names it, and passes over a type that it does not know.
    spec["mounts"] = [{"type": "bind", **it} for it in mounts] + [{"destination": "/tmp", "type": "disk"}]
    namespaces = [{"type": "user"}, {"type": "network", "path": network}]
    spec["linux"] = {
        "namespaces": namespaces,
        **{name: linux[name] for name in ("uidMappings", "gidMappings")},
    }
    return spec


def _call(argv: list[str], *ends: int, cwd: Path | None = None, env: dict[str, str] | None = None) -> int:
    stdin, stdout, stderr = ends or [subprocess.DEVNULL] * 3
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
        if output.startswith(CONNECT_PREFIX):  # the server's own line, which a later start still needs
            call, _, output = output.partition(b"\n")
            os.write(stderr, call + b"\n")
    with suppress(OSError):
        output = output or log.read_bytes()
    return output.decode(errors="replace").strip()[-500:] or "it said nothing"
