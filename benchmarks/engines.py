"""A common interface for the engines that are compared: Sandlot and Docker Engine."""

import os
from abc import ABC, abstractmethod
from pathlib import Path
from typing import Any, Self

from benchmarks.connection import Connection
from tests.support.client import ok
from tests.support.server import Server

IMAGE = "sandlot-base"
ECHO = ["echo", "42"]

_MEMORY_MB = 2000  # not the default, so that claiming from the pool must also set a limit


class Engine(ABC):
    @abstractmethod
    def clone(self) -> "Engine":
        """Return a client for use in another thread."""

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
        """Run `echo`, check its output and return `id`. Every timed step ends with this."""
        check_echo(self.run(id, ECHO))
        return id

    def first_output(self) -> str | None:
        """Create a sandbox and run `echo` in it. Return its id, or None if it no longer exists."""
        return self.echo(self.create())


def check_echo(output: str) -> None:
    if output != "42\n":
        raise RuntimeError(f"echo printed {output!r}, expected 42")


class Sandlot(Engine):
    def __init__(self, url: str, key: str) -> None:
        self._connection_args = url, key
        self.http = Connection(url, key)

    @classmethod
    def for_new_tenant(cls, server: Server) -> Self:
        """Connect as a tenant. The operator's requests would skip the key lookup and the quota check."""
        operator = server.client()
        ok(operator.put("/v1/quotas/principal/tenant", json={"ephemeral": 10**5, "disk_gb": 10**6}))
        return cls(server.url, operator.new_key("tenant"))

    def clone(self) -> "Sandlot":
        return Sandlot(*self._connection_args)

    def create(self, **options: Any) -> str:
        created = self.http.call(
            "POST", "/v1/sandboxes", env={"OWN": "value"}, memory_mb=_MEMORY_MB, **options
        )
        return str(created["id"])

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
        """Start a container with the same limits as a sandbox, on Docker's default network."""
        cpus = min(2, os.cpu_count() or 1)
        limits = {"NanoCpus": cpus * 10**9, "Memory": _MEMORY_MB << 20, "PidsLimit": 1024}
        body = {"Image": IMAGE, "Cmd": ["sleep", "infinity"], "User": "user", "Env": ["OWN=value"]}
        id: str = self.http.call("POST", "/containers/create", **body, HostConfig=limits)["Id"]
        self.http.call("POST", f"/containers/{id}/start")
        return id

    def run(self, id: str, argv: list[str]) -> str:
        created = self.http.call("POST", f"/containers/{id}/exec", Cmd=argv, AttachStdout=True)
        frame = self.http.send("POST", f"/exec/{created['Id']}/start", b"{}")
        return frame[8:].decode()

    def pause(self, id: str) -> None:
        self.http.call("POST", f"/containers/{id}/pause")

    def resume(self, id: str) -> None:
        self.http.call("POST", f"/containers/{id}/unpause")

    def delete(self, id: str) -> None:
        self.http.call("DELETE", f"/containers/{id}?force=true")
