"""What is compared: Sandlot and Docker Engine, behind the same few calls."""

import os
from abc import ABC, abstractmethod
from pathlib import Path
from typing import Any, Self

from benchmarks.connection import Connection
from tests.support.client import ok
from tests.support.server import Server

IMAGE = "sandlot-base"
ECHO = ["echo", "42"]

_MEMORY_MB = 2000  # not the default, so that a claim from the pool has a limit to set


class Engine(ABC):
    @abstractmethod
    def clone(self) -> "Engine":
        """For a further thread."""

    @abstractmethod
    def create(self) -> str: ...

    @abstractmethod
    def run(self, id: str, argv: list[str]) -> str: ...

    @abstractmethod
    def pause(self, id: str) -> None: ...

    @abstractmethod
    def resume(self, id: str) -> None: ...

    @abstractmethod
    def delete(self, id: str) -> None: ...

    def echo(self, id: str) -> str:
        """Every timed step ends with this. Returns the id."""
        check_echo(self.run(id, ECHO))
        return id

    def first_output(self) -> str | None:
        """Of a new sandbox. Returns its id, if it is still there."""
        return self.echo(self.create())


def check_echo(output: str) -> None:
    if output != "42\n":
        raise RuntimeError(f"echo said {output!r}")


class Sandlot(Engine):
    def __init__(self, url: str, key: str) -> None:
        self._connection_args = url, key
        self.http = Connection(url, key)

    @classmethod
    def for_new_tenant(cls, server: Server) -> Self:
        """Not the operator, whose key needs no looking up and who has no quota to be counted against."""
        operator = server.client()
        ok(operator.put("/v1/quotas/principal/tenant", json={"ephemeral": 10**5, "disk_gb": 10**6}))
        return cls(server.url, operator.new_key("tenant"))

    def clone(self) -> "Sandlot":
        return Sandlot(*self._connection_args)

    def create(self, **more: Any) -> str:
        made = self.http.call("POST", "/v1/sandboxes", env={"OWN": "value"}, memory_mb=_MEMORY_MB, **more)
        return str(made["id"])

    def run(self, id: str, argv: list[str]) -> str:
        return str(self.http.call("POST", f"/v1/sandboxes/{id}/exec", argv=argv)["stdout"])

    def pause(self, id: str) -> None:
        self.http.call("POST", f"/v1/sandboxes/{id}/pause")

    def resume(self, id: str) -> None:
        self.http.call("POST", f"/v1/sandboxes/{id}/resume")

    def delete(self, id: str) -> None:
        self.http.call("DELETE", f"/v1/sandboxes/{id}")


class Docker(Engine):
    def __init__(self, socket: Path) -> None:
        self._socket = socket
        self.http = Connection(socket)

    def clone(self) -> "Docker":
        return Docker(self._socket)

    def create(self) -> str:
        """With a sandbox's limits, and Docker's default network."""
        cpus = min(2, os.cpu_count() or 1)
        limits = {"NanoCpus": cpus * 10**9, "Memory": _MEMORY_MB << 20, "PidsLimit": 1024}
        body = {"Image": IMAGE, "Cmd": ["sleep", "infinity"], "User": "user", "Env": ["OWN=value"]}
        id: str = self.http.call("POST", "/containers/create", **body, HostConfig=limits)["Id"]
        self.http.call("POST", f"/containers/{id}/start")
        return id

    def run(self, id: str, argv: list[str]) -> str:
        made = self.http.call("POST", f"/containers/{id}/exec", Cmd=argv, AttachStdout=True)
        frame = self.http.send("POST", f"/exec/{made['Id']}/start", b"{}")
        return frame[8:].decode()

    def pause(self, id: str) -> None:
        self.http.call("POST", f"/containers/{id}/pause")

    def resume(self, id: str) -> None:
        self.http.call("POST", f"/containers/{id}/unpause")

    def delete(self, id: str) -> None:
        self.http.call("DELETE", f"/containers/{id}?force=true")
