"""One sandbox."""

import asyncio
import posixpath
import secrets
from collections.abc import Awaitable, Callable, Iterable, Mapping
from contextlib import suppress
from datetime import datetime
from typing import Any, Literal, Self, Unpack

from sandlot.sdk.arguments import Argument, Duration, RemotePath, with_argument_hints
from sandlot.sdk.client import AsyncClient, BaseClient, Client
from sandlot.sdk.commands import (
    Commands,
    ExecResponse,
    Output,
    Program,
    Result,
    RunOptions,
    StartOptions,
    exec_body,
)
from sandlot.sdk.creation import OnProgress, OnStep, SandboxCreator, create_error
from sandlot.sdk.errors import NotFound
from sandlot.sdk.files import Files
from sandlot.sdk.http import RequestOptions, path_segment
from sandlot.sdk.interpreter import CodeContexts, CodeInterpreterMixin
from sandlot.sdk.monitoring import Logs, Metrics
from sandlot.sdk.network import Network
from sandlot.sdk.ports import Ports
from sandlot.sdk.records import CreateOptions, SandboxInfo, UpdateOptions
from sandlot.sdk.repls import Repls
from sandlot.sdk.snapshots import ForkOptions, Naming, Snapshot
from sandlot.sdk.sync_and_async import Async, M, Opening, Sync, run_sync, sync_or_async
from sandlot.sdk.tasks import Tasks
from sandlot.sdk.terminals import Terminal
from sandlot.sdk.volumes import Mount

_SANDBOXES_PATH = "/v1/sandboxes"


class BaseSandbox(CodeInterpreterMixin[M]):
    """`info` is as it was last seen: each call that changes the sandbox renews it, and so does `reload`."""

    _default_client: type[BaseClient[M]]

    def __init__(self, client: BaseClient[M], info: SandboxInfo) -> None:
        super().__init__(client._http, f"{_SANDBOXES_PATH}/{path_segment(info.id)}")
        self._client = client
        self._owns_client = self._delete_on_exit = False
        self.id = info.id
        self.info = info
        self.commands = Commands(self._http, self._path)
        self.contexts = CodeContexts(self._http, f"{self._path}/contexts")
        self.repls = Repls(self._http, self._path)
        self.files = Files(self._http, f"{self._path}/files")
        self.logs = Logs(self._http, f"{self._path}/logs")
        self.network = Network(self._http, f"{self._path}/network")
        self.ports = Ports(self._http, f"{self._path}/ports")
        self.tasks = Tasks(self._http, f"{self._path}/tasks")

    def __repr__(self) -> str:
        return f"<{type(self).__name__} {self.name} {self.info.state}>"

    @property
    def name(self) -> str:
        return self.info.name

    @classmethod
    async def _load(
        cls, client: BaseClient[M] | None, find: Callable[[SandboxCreator[M]], Awaitable[SandboxInfo]]
    ) -> Self:
        used = client or cls._default_client()
        try:
            box = cls(used, await find(SandboxCreator(used._http, _SANDBOXES_PATH)))
        except BaseException:
            if not client:
                await used._http.close()
            raise
        box._owns_client = not client
        return box

    @classmethod
    async def _create(cls, client: BaseClient[M] | None, key: str | None, options: CreateOptions) -> Self:
        box = await cls._load(client, lambda creator: creator.create(key, options))
        box._delete_on_exit = True
        return box

    @classmethod
    async def _connect(cls, client: BaseClient[M] | None, sandbox: str) -> Self:
        return await cls._load(client, lambda creator: creator.get(sandbox))

    @sync_or_async
    async def wait(
        self, *, on_step: OnStep | None = None, on_progress: OnProgress | None = None
    ) -> SandboxInfo:
        """After a create with `wait=False`: until it has come up. Raises CreateFailed, and keeps it."""
        self.info = await SandboxCreator(self._http, _SANDBOXES_PATH).wait(self.info, on_step, on_progress)
        if self.info.state == "failed" and self.info.diagnostic:
            raise create_error(self.id, self.info.diagnostic)
        return self.info

    @sync_or_async
    async def run(self, program: Program, *, check: bool = False, **options: Unpack[RunOptions]) -> Result:
        """Run a shell line, or a list of arguments, to its end. If the caller gives up, it is killed."""
        body = exec_body(program, options)
        result = (
            await self._http.call(
                ExecResponse, "POST", f"{self._path}/exec", json=body, min_read_timeout=None
            )
        ).result()
        return result.check() if check else result

    @with_argument_hints
    def stream(self, program: Program | None, **options: Unpack[StartOptions]) -> Output[M]:
        """As `run`, with the output as it is written, of any size. Closing this kills the command.

        With a `terminal` and no `program`, it runs a login shell.
        """
        messages = self._http.events("POST", f"{self._path}/exec/stream", json=exec_body(program, options))
        return Output(self._http, self._path, messages)

    @with_argument_hints
    def terminal(
        self,
        argv: Iterable[Argument] = (),
        *,
        session: str | None = None,
        size: tuple[int, int] = (80, 24),
        user: str | None = None,
        cwd: RemotePath | None = None,
    ) -> Terminal[M]:
        """A login shell, or `argv`. The same `session` again attaches to that terminal, while it lasts."""
        params = {"argv": argv, "cols": size[0], "rows": size[1], "user": user, "cwd": cwd}
        return Terminal(self._http, self._path, session or secrets.token_hex(8), params)

    @sync_or_async
    async def metrics(self, start: datetime | None = None, end: datetime | None = None) -> Metrics:
        """Its figures now, and the recent ones. This neither wakes it nor counts as activity."""
        params = {"start": start and start.timestamp(), "end": end and end.timestamp()}
        return await self._http.call(Metrics, "GET", f"{self._path}/metrics", params=params)

    async def _request_info(
        self, method: str, route: str, body: Mapping[str, Any] | None = None
    ) -> SandboxInfo:
        request: RequestOptions = {} if body is None else {"json": body}
        self.info = await self._http.call(SandboxInfo, method, self._path + route, **request)
        return self.info

    @sync_or_async
    async def reload(self) -> SandboxInfo:
        return await self._request_info("GET", "")

    @sync_or_async
    async def update(self, **changes: Unpack[UpdateOptions]) -> SandboxInfo:
        """A new length restarts its clock from now. `labels` replaces them all."""
        return await self._request_info("PATCH", "", changes)

    @sync_or_async
    async def pause(self) -> SandboxInfo:
        """Freeze its processes. They keep their memory."""
        return await self._request_info("POST", "/pause")

    @sync_or_async
    async def hibernate(self) -> SandboxInfo:
        """Pause it, and move its memory to disk. It needs the runtime `runsc`."""
        self.info = await self._http.call(
            SandboxInfo, "POST", f"{self._path}/hibernate", min_read_timeout=None
        )
        return self.info

    @sync_or_async
    async def resume(self) -> SandboxInfo:
        return await self._request_info("POST", "/resume")

    @sync_or_async
    async def stop(self) -> SandboxInfo:
        """End its processes. Every file stays."""
        return await self._request_info("POST", "/stop")

    @sync_or_async
    async def start(self) -> SandboxInfo:
        return await self._request_info("POST", "/start")

    @sync_or_async
    async def refresh(self, seconds: Duration | None = None) -> SandboxInfo:
        """Restart both deadlines at their lengths; the soft one at `seconds`, if given."""
        return await self._request_info("POST", "/refresh", {"duration_seconds": seconds})

    @sync_or_async
    async def set_timeout(
        self, seconds: Duration, action: Literal["pause", "delete"] | None = None
    ) -> SandboxInfo:
        """Put a deadline this far from now. With no `action`: pause if persistent or with a ttl."""
        return await self._request_info("POST", "/timeout", {"timeout_seconds": seconds, "action": action})

    @sync_or_async
    async def keepalive(self, seconds: Duration | None = None) -> SandboxInfo:
        """Hold off the idle stop, by default for 15 minutes."""
        return await self._request_info("POST", "/keepalive", {"duration_seconds": seconds})

    @sync_or_async
    async def claim(self, user_id: str, *, project_id: str = "", workspace_id: str = "") -> SandboxInfo:
        """Hand it to another of your own users."""
        ids = {
            "external_user_id": user_id,
            "external_project_id": project_id,
            "external_workspace_id": workspace_id,
        }
        return await self._request_info("POST", "/claim", ids)

    @sync_or_async
    async def snapshot(
        self, name: str | None = None, *, memory: bool = False, **naming: Unpack[Naming]
    ) -> Snapshot:
        """A copy of its whole disk at one instant, which outlives it. `memory` needs the runtime `runsc`."""
        body = {"name": name, "memory": memory or None, **naming}
        return await self._http.call(
            Snapshot, "POST", f"{self._path}/snapshots", json=body, min_read_timeout=None
        )

    @sync_or_async
    async def restore(self, snapshot: str) -> SandboxInfo:
        """Put a snapshot in place of its disk. Its processes end; if it was running, it is started again."""
        path, body = f"{self._path}/restore", {"snapshot": snapshot}
        self.info = await self._http.call(SandboxInfo, "POST", path, json=body, min_read_timeout=None)
        return self.info

    async def _fork(self, name: str | None, options: ForkOptions) -> Self:
        path, body = f"{self._path}/fork", {"name": name, **options}
        return self._wrap_fork(
            await self._http.call(SandboxInfo, "POST", path, json=body, min_read_timeout=None)
        )

    async def _forks(self, count: int, options: ForkOptions) -> list[Self]:
        path, body = f"{self._path}/forks", {"count": count, **options}
        made = await self._http.call(list[SandboxInfo], "POST", path, json=body, min_read_timeout=None)
        return [self._wrap_fork(info) for info in made]

    def _wrap_fork(self, info: SandboxInfo) -> Self:
        """A client that ends with this sandbox cannot be shared."""
        box = type(self)(self._default_client() if self._owns_client else self._client, info)
        box._owns_client, box._delete_on_exit = self._owns_client, True
        return box

    @sync_or_async
    async def mount(
        self,
        path: RemotePath,
        *,
        volume: str | None = None,
        host_path: RemotePath | None = None,
        read_only: bool = False,
    ) -> Mount:
        """At once if it runs, and at every start."""
        body = {"path": path, "volume": volume, "host_path": host_path, "read_only": read_only}
        mount = await self._http.call(Mount, "POST", f"{self._path}/mounts", json=body)
        self.info = self.info.model_copy(update={"mounts": [*self.info.mounts, mount]})
        return mount

    @sync_or_async
    async def unmount(self, path: RemotePath) -> None:
        await self._http.fetch("DELETE", f"{self._path}/mounts", params={"path": path})
        left = [mount for mount in self.info.mounts if mount.path != posixpath.normpath(path)]
        self.info = self.info.model_copy(update={"mounts": left})

    async def _delete(self, *, keep_disk: bool = False) -> None:
        """With `keep_disk`, a create with the same `id` and external user takes the disk up again."""
        try:
            await self._http.fetch("DELETE", self._path, params={"keep_disk": keep_disk}, idempotent=True)
            self._delete_on_exit = False
        finally:
            await self._close()

    delete = sync_or_async(_delete)

    async def _close(self) -> None:
        """Drop its connections, unless they are a client's that you gave. The sandbox stays."""
        if self._owns_client:
            await self._http.close()

    close = sync_or_async(_close)

    async def _exit_context(self) -> None:
        with suppress(NotFound):  # its deadline may have come first
            await (self._delete() if self._delete_on_exit else self._close())


class Sandbox(BaseSandbox[Sync]):
    """A `with` block deletes a sandbox from `create` or `fork`, and leaves one from `connect`."""

    _default_client = Client

    @classmethod
    def create(
        cls,
        *,
        client: Client | None = None,
        idempotency_key: str | None = None,
        **options: Unpack[CreateOptions],
    ) -> Self:
        """Returns it running, or leaves none. A dropped connection is retried, and never makes two."""
        return run_sync(cls._create(client, idempotency_key, options))

    @classmethod
    def connect(cls, sandbox: str, *, client: Client | None = None) -> Self:
        """To one that exists, by its id or name. Its state is left as it is."""
        return run_sync(cls._connect(client, sandbox))

    def fork(self, name: str | None = None, **options: Unpack[ForkOptions]) -> Self:
        """A running sandbox with a copy of the disk, and of the processes where the runtime can."""
        return run_sync(self._fork(name, options))

    def forks(self, count: int, **options: Unpack[ForkOptions]) -> list[Self]:
        """Several copies of one instant: all of them, or none."""
        return run_sync(self._forks(count, options))

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        run_sync(self._exit_context())


class AsyncSandbox(BaseSandbox[Async]):
    """As `Sandbox`. What `create`, `connect` and `fork` return is awaited, or stands in `async with`."""

    _default_client = AsyncClient

    @classmethod
    def create(
        cls,
        *,
        client: AsyncClient | None = None,
        idempotency_key: str | None = None,
        **options: Unpack[CreateOptions],
    ) -> Opening[Self]:
        return Opening(cls._create(client, idempotency_key, options))

    @classmethod
    def connect(cls, sandbox: str, *, client: AsyncClient | None = None) -> Opening[Self]:
        return Opening(cls._connect(client, sandbox))

    def fork(self, name: str | None = None, **options: Unpack[ForkOptions]) -> Opening[Self]:
        return Opening(self._fork(name, options))

    async def forks(self, count: int, **options: Unpack[ForkOptions]) -> list[Self]:
        return await self._forks(count, options)

    async def __aenter__(self) -> Self:
        return self

    async def __aexit__(self, *_: object) -> None:
        await asyncio.shield(self._exit_context())
