"""Baselines: `unshare` and bare `runc` on the same image, with no API, disk, network, limits or database."""

import json
import os
import secrets
import signal
import subprocess
from pathlib import Path
from typing import Self

from benchmarks.engines import ECHO, Engine, check_echo
from tests.support.waiting import until

_IDLE = ["sleep", "infinity"]


def _output(*argv: str | Path) -> str:
    return subprocess.run(
        argv, stdin=subprocess.DEVNULL, stdout=subprocess.PIPE, text=True, check=True
    ).stdout


class Unshare(Engine):
    """Plain namespaces. Commands run through `nsenter`, and pause sends SIGSTOP."""

    def __init__(self, rootfs: Path) -> None:
        self._argv = ["unshare", "--mount", "--pid", "--net", "--ipc", "--uts", "--kill-child"]
        self._argv += [f"--root={rootfs}", "--mount-proc"]
        self._parents: dict[str, subprocess.Popen[bytes]] = {}

    def clone(self) -> Self:
        return self

    def first_output(self) -> None:
        check_echo(_output(*self._argv, *ECHO))

    def create(self) -> str:
        parent = subprocess.Popen([*self._argv, *_IDLE], stderr=subprocess.DEVNULL)
        id: str = until(Path(f"/proc/{parent.pid}/task/{parent.pid}/children").read_text).strip()
        until(lambda: Path(f"/proc/{id}/comm").read_text() == "sleep\n")
        self._parents[id] = parent
        return id

    def run(self, id: str, argv: list[str]) -> str:
        return _output("nsenter", f"--target={id}", "--all", "--root", *argv)

    def pause(self, id: str) -> None:
        os.kill(int(id), signal.SIGSTOP)

    def resume(self, id: str) -> None:
        os.kill(int(id), signal.SIGCONT)

    def delete(self, id: str) -> None:
        os.kill(int(id), signal.SIGKILL)
        self._parents.pop(id).wait()


class Runc(Engine):
    """Bare runc, with the default spec from `runc spec`."""

    def __init__(self, rootfs: Path, directory: Path) -> None:
        self._runc = "runc", f"--root={directory}/runc"
        self._echo, self._idle = directory / "echo", directory / "idle"
        for bundle, argv in (self._echo, ECHO), (self._idle, _IDLE):
            bundle.mkdir()
            _output("runc", "spec", "--bundle", bundle)
            spec = json.loads((bundle / "config.json").read_text())
            spec["root"]["path"] = str(rootfs)
            spec["process"] |= {"args": argv, "terminal": False}
            (bundle / "config.json").write_text(json.dumps(spec))

    def clone(self) -> Self:
        return self

    def first_output(self) -> None:
        check_echo(_output(*self._runc, "run", "--bundle", self._echo, _new_id()))

    def create(self) -> str:
        argv = [*self._runc, "run", "--detach", f"--bundle={self._idle}", id := _new_id()]
        subprocess.run(argv, stdin=subprocess.DEVNULL, stdout=subprocess.DEVNULL, check=True)
        return id

    def run(self, id: str, argv: list[str]) -> str:
        return _output(*self._runc, "exec", id, *argv)

    def pause(self, id: str) -> None:
        _output(*self._runc, "pause", id)

    def resume(self, id: str) -> None:
        _output(*self._runc, "resume", id)

    def delete(self, id: str) -> None:
        _output(*self._runc, "delete", "--force", id)


def _new_id() -> str:
    return f"baseline-{secrets.token_hex(6)}"
