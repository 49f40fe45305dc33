"""A well-behaved client. It records every acknowledged change, and checks that the server keeps it."""

import hashlib
import io
import random
import tarfile
import threading
import time
from collections import Counter
from collections.abc import Callable
from contextlib import closing
from typing import Any
from uuid import UUID

import httpx

from benchmarks.soak.faults import Faults
from benchmarks.stats import Timings
from tests.apis.api_clients import Native
from tests.support.client import Client
from tests.support.server import Server
from tests.support.waiting import until

TIMEOUT = 30  # seconds per request

_THINK_TIME = 0.6  # seconds between steps, on average


class RequestFailed(Exception):
    def __init__(self, message: str, status: int = 0) -> None:
        super().__init__(message)
        self.status = status


class DataLost(Exception):
    """An acknowledged change is missing."""


def _raise_for_status(response: httpx.Response) -> None:
    if not response.is_success:
        request = response.request
        output = response.read().decode(errors="replace")[:400]
        raise RequestFailed(
            f"{request.method} {request.url.path}: {response.status_code} {output}", response.status_code
        )


class ClientFactory:
    """Creates clients that raise RequestFailed on an error status. Replaces Server for the API clients."""

    def __init__(self, server: Server) -> None:
        self._url = server.url

    def client(self, key: str | None) -> Client:
        return Client(self._url, key, timeout=TIMEOUT, event_hooks={"response": [_raise_for_status]})


class Worker:
    """A tenant with one sandbox at a time. It acts through one API and verifies with the native API."""

    def __init__(self, server: Server, key: str, api_class: Any, faults: Faults, rng: random.Random) -> None:
        self.id: UUID | None = None
        self.done = Counter[str]()  # acknowledged steps
        self.commands = Timings()
        self.served_at: list[float] = []
        self.expected_failures = 0
        self.problems: list[str] = []
        self._client = ClientFactory(server).client(key)
        self._api, self._native = api_class(ClientFactory(server), self._client), Native(server, self._client)
        self._faults = faults
        self._rng = rng
        self._files: dict[str, bytes] = {}
        self._unconfirmed_writes: dict[str, list[bytes]] = {}  # overwrites that got no response
        self._labels: list[str | None] = [None]  # the last acknowledged value, then any tried since
        self._deleted: set[UUID] = set()
        self._deleting = False
        self._last_success_at = 0.0  # start time of the last successful step
        self._booted_at = 0.0
        self._allowed_states = {"running"}
        self._started: str | None = None  # the sandbox's `started_at`, from the server

    def work(self, stop_event: threading.Event) -> None:
        steps = {self._run: 30, self._write: 25, self._write_by_command: 10, self._check: 10, self._label: 5}
        steps |= {self._overwrite: 5, self._import: 1}
        steps |= {self._pause: 4, self._stop: 1, self._fork: 0.5, self._delete: 2}
        while not stop_event.wait(self._rng.expovariate(1 / _THINK_TIME)):
            self._try(*self._rng.choices(list(steps), list(steps.values())))

    def finish(self) -> None:
        """After the faults end, check that all data survives a stop, and that a delete leaves nothing."""
        with closing(self._client):
            for step in self._check, self._stop, self._delete:
                if not any(self._try(step) for _ in range(3)):
                    self.problems.append(f"{step.__name__} failed in the final check")
            self._delete_orphans()

    def _try(self, step: Callable[[UUID], None]) -> bool:
        began = time.monotonic()
        try:
            step(self._ensure_running())
        except DataLost as error:
            self.problems.append(f"LOST by {type(self._api).__name__}: {error}")
            self._switch_sandbox(None)
        except (RequestFailed, httpx.HTTPError) as error:
            if self._is_expected_failure(error, began):
                self.expected_failures += 1
            else:
                self.problems.append(f"{type(self._api).__name__} {step.__name__}: {error!r}")
        else:
            self.done[step.__name__.strip("_")] += 1
            self.served_at.append(began)
            self._last_success_at = began
            return True
        return False

    def _is_expected_failure(self, error: Exception, began: float) -> bool:
        faults = self._faults
        if isinstance(error, httpx.TimeoutException):
            return False
        if isinstance(error, httpx.HTTPError) and faults.down.active_since(began):
            return True
        return faults.full.active_since(began) or faults.agent_was_killed(self.id, self._booted_at)

    def _ensure_running(self) -> UUID:
        """Return the id of this worker's sandbox, after creating or starting it if needed."""
        if self.id and self._deleting:
            self._delete(self.id)
        if not self.id:
            self._delete_orphans()
            self._booted_at = time.monotonic()
            self._switch_sandbox(self._api.create())
            self.done["create"] += 1
        id = self.id
        assert id
        view = until(lambda: (view := self._view(id))["state"] != "creating" and view, TIMEOUT)
        self._check_state(view)
        if view["state"] == "failed" and not view["started_at"]:
            self._delete(id)
            return self._ensure_running()
        if view["deadline"]:
            self._client.patch(self._native.path(id), json={"hard_ttl_seconds": 0})
        if view["state"] != "running":
            self._allowed_states, self._started, began = {view["state"], "running"}, None, time.monotonic()
            boots, view = (
                view["state"] != "paused",
                self._client.post(f"{self._native.path(id)}/start").json(),
            )
            self._booted_at = began if boots else self._booted_at
        self._allowed_states, self._started = {"running"}, view["started_at"]
        return id

    def _check_state(self, view: dict[str, Any]) -> None:
        """Report a problem if the sandbox changed state or restarted, unless a fault explains it."""
        faults, state = self._faults, view["state"]
        if state in self._allowed_states and self._started in (None, view["started_at"]):
            return
        # A server kill can interrupt a create that was already accepted.
        interrupted = not self._started and state == "failed" and faults.down.active_since(self._booted_at)
        if not (
            interrupted
            or faults.full.active_since(self._last_success_at)
            or faults.agent_was_killed(self.id, self._booted_at)
        ):
            self.problems.append(
                f"{self.id} is {state} ({view['reason']}), expected one of {self._allowed_states}"
            )

    def _view(self, id: UUID) -> dict[str, Any]:
        try:
            view: dict[str, Any] = self._client.get(self._native.path(id)).json()
        except RequestFailed as error:
            if error.status == 404:
                raise DataLost(f"the sandbox {id}") from None
            raise
        if view["labels"].get("mark") not in self._labels:
            raise DataLost(f"the label of {id}")
        return view

    def _switch_sandbox(self, id: UUID | None) -> None:
        self.id, self._files, self._labels, self._deleting = id, {}, [None], False
        self._allowed_states, self._started = {"running"}, None

    def _delete_orphans(self) -> None:
        """Delete sandboxes that were created by requests that got no response."""
        for id in map(self._native.read, self._client.ids()):
            if id in self._deleted:
                self.problems.append(f"LOST: the delete of {id}")
            if id != self.id:
                self._native.delete(id)

    def _new_file(self) -> tuple[str, bytes]:
        size = self._rng.choice([16, 2000, 30_000])
        return f"f{self._rng.getrandbits(64):x}", self._rng.randbytes(size).hex().encode()

    def _expect_output(self, id: UUID, line: str, expected: str) -> None:
        if (output := self._api.run(id, ["sh", "-c", line])) != expected:
            raise RequestFailed(f"{line[:60]!r} printed {output[:200]!r}")

    # Steps

    def _run(self, id: UUID) -> None:
        self.commands.measure(lambda: self._expect_output(id, "echo $((6 * 7))", "42\n"))

    def _write(self, id: UUID) -> None:
        name, content = self._new_file()
        self._api.write(id, name, content)
        self._files[name] = content

    def _overwrite(self, id: UUID) -> None:
        """Overwrite a file. If no response arrives, it must hold either the old or the new content."""
        name, content = self._new_file()
        name = next(iter(self._files), name)
        if name in self._files:
            self._unconfirmed_writes.setdefault(name, []).append(content)
        self._api.write(id, name, content)
        self._files[name] = content
        self._unconfirmed_writes.pop(name, None)

    def _import(self, id: UUID) -> None:
        files = dict(self._new_file() for _ in range(self._rng.choice([2, 40])))
        with tarfile.open(fileobj=(archive := io.BytesIO()), mode="w") as tar:
            for name, content in files.items():
                (member := tarfile.TarInfo(name)).size = len(content)
                tar.addfile(member, io.BytesIO(content))
        self._client.post(f"{self._native.path(id)}/files/import", content=archive.getvalue())
        self._files |= files

    def _write_by_command(self, id: UUID) -> None:
        name, content = self._new_file()
        self._expect_output(id, f"printf {content.decode()} > {name} && sync {name} && echo kept", "kept\n")
        self._files[name] = content

    def _check(self, id: UUID) -> None:
        """Verify the checksum of every acknowledged file."""
        argv = ["sh", "-c", 'md5sum -- "$@" < /dev/null 2>&1; echo end', "check", *self._files]
        if not (lines := self._native.run(id, argv).splitlines()) or lines[-1] != "end":
            raise RequestFailed(f"md5sum did not finish: {lines[-1:]}")
        for name, content in self._files.items():
            allowed = content, *self._unconfirmed_writes.get(name, ())
            if not any(f"{hashlib.md5(each).hexdigest()}  {name}" in lines for each in allowed):
                output = [line for line in lines if name in line]
                raise (RequestFailed if "Input/output error" in str(output) else DataLost)(
                    f"{name} in {id}: {output}"
                )
        self.done["file checked"] += len(self._files)

    def _label(self, id: UUID) -> None:
        self._labels.append(mark := f"{self._rng.getrandbits(32):x}")
        self._client.patch(self._native.path(id), json={"labels": {"mark": mark}})
        self._labels = [mark]

    def _pause(self, id: UUID) -> None:
        self._allowed_states.add(self._api.paused)
        self._api.pause(id)
        self._allowed_states = {self._api.paused}
        if (state := self._view(id)["state"]) != self._api.paused:
            raise RequestFailed(f"the sandbox is {state} after a pause")

    def _stop(self, id: UUID) -> None:
        self._allowed_states.add("stopped")
        self._client.post(f"{self._native.path(id)}/stop")
        self._allowed_states = {"stopped"}
        self._check(self._ensure_running())

    def _fork(self, id: UUID) -> None:
        fork = self._native.read(self._client.post(f"{self._native.path(id)}/fork").json()["id"])
        self._check(fork)
        self._native.delete(fork)

    def _delete(self, id: UUID) -> None:
        if self._files and not self._deleting:
            self._check(id)
        is_retry, self._deleting = self._deleting, True
        try:
            self._api.delete(id)
        except RequestFailed as error:
            if not (is_retry and error.status == 404):
                raise
        self._deleted.add(id)
        self._switch_sandbox(None)
