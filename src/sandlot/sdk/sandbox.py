"""The handle to one sandbox."""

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
    """The methods that `Sandbox` and `AsyncSandbox` share.

    Attributes:
        id: The sandbox's id.
        info: Its last known record. `reload` and each method that changes the sandbox refresh it.
        commands: Its background commands.
        contexts: Its code interpreter contexts.
        repls: Its REPLs.
        files: Its files.
        logs: The output of its commands.
        network: Its egress policy.
        ports: Its previews, published ports and tunnels.
        tasks: Its coding agent tasks.
    """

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
        """The sandbox's name."""
        return self.info.name

    @classmethod
    async def _load(
        cls, client: BaseClient[M] | None, find: Callable[[SandboxCreator[M]], Awaitable[SandboxInfo]]
    ) -> Self:
        active_client = client or cls._default_client()
        try:
            box = cls(active_client, await find(SandboxCreator(active_client._http, _SANDBOXES_PATH)))
        except BaseException:
            if not client:
                await active_client._http.close()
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
        """Wait until a sandbox created with `wait=False` has started.

        Args:
            on_step: Called with the description of each provisioning step.
            on_progress: Called with the progress of the image pull.

        Raises:
            CreateFailed: The sandbox failed. It is not deleted.
        """
        self.info = await SandboxCreator(self._http, _SANDBOXES_PATH).wait(self.info, on_step, on_progress)
        if self.info.state == "failed" and self.info.diagnostic:
            raise create_error(self.id, self.info.diagnostic)
        return self.info

    @sync_or_async
    async def run(self, program: Program, *, check: bool = False, **options: Unpack[RunOptions]) -> Result:
        """Run a command and wait for its result. If the caller is interrupted, the command is killed.

        Up to 16 MiB of each output stream is collected. For more, use `stream`.

        Args:
            program: A shell command line, or a program and its arguments as a list.
            check: Raise if the exit code is not 0.

        Raises:
            CommandFailed: `check` is true and the exit code is not 0.
            NotRunning: The sandbox is paused or stopped.
        """
        body = exec_body(program, options)
        result = (
            await self._http.call(
                ExecResponse, "POST", f"{self._path}/exec", json=body, min_read_timeout=None
            )
        ).result()
        return result.check() if check else result

    @with_argument_hints
    def stream(self, program: Program | None, **options: Unpack[StartOptions]) -> Output[M]:
        """Run a command and stream its output, with no size limit. Closing the stream kills the command.

        Args:
            program: A shell command line, or a program and its arguments as a list. With `terminal`, None
                runs a login shell.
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
        """Open an interactive terminal.

        Args:
            argv: The program and its arguments. Default: a login shell.
            session: A session name. Use the same name to reattach while its program runs.
            size: The size, as (columns, rows).
            user: The user to act as. Default: the sandbox's user.
            cwd: The working directory. Default: the sandbox's.
        """
        params = {"argv": argv, "cols": size[0], "rows": size[1], "user": user, "cwd": cwd}
        return Terminal(self._http, self._path, session or secrets.token_hex(8), params)

    @sync_or_async
    async def metrics(self, start: datetime | None = None, end: datetime | None = None) -> Metrics:
        """Return current and recent resource usage. This does not resume the sandbox or count as activity.

        Args:
            start: Omit samples before this time.
            end: Omit samples after this time.
        """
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
        """Fetch the sandbox's record, including its `timeline`, and update `info`."""
        return await self._request_info("GET", "")

    @sync_or_async
    async def update(self, **changes: Unpack[UpdateOptions]) -> SandboxInfo:
        """Change the name, labels or timers. A changed timer restarts, and `labels` replaces all labels."""
        return await self._request_info("PATCH", "", changes)

    @sync_or_async
    async def pause(self) -> SandboxInfo:
        """Freeze the sandbox's processes. They keep their memory."""
        return await self._request_info("POST", "/pause")

    @sync_or_async
    async def hibernate(self) -> SandboxInfo:
        """Pause the sandbox and move its memory to disk. Needs gVisor."""
        self.info = await self._http.call(
            SandboxInfo, "POST", f"{self._path}/hibernate", min_read_timeout=None
        )
        return self.info

    @sync_or_async
    async def resume(self) -> SandboxInfo:
        """Resume a paused sandbox."""
        return await self._request_info("POST", "/resume")

    @sync_or_async
    async def stop(self) -> SandboxInfo:
        """End the sandbox's processes. Its files are kept."""
        return await self._request_info("POST", "/stop")

    @sync_or_async
    async def start(self) -> SandboxInfo:
        """Start a stopped sandbox."""
        return await self._request_info("POST", "/start")

    @sync_or_async
    async def refresh(self, seconds: Duration | None = None) -> SandboxInfo:
        """Reset the sandbox's TTL and hard TTL.

        Args:
            seconds: Pause after this long instead of after `ttl_seconds`, this time only.
        """
        return await self._request_info("POST", "/refresh", {"duration_seconds": seconds})

    @sync_or_async
    async def set_timeout(
        self, seconds: Duration, action: Literal["pause", "delete"] | None = None
    ) -> SandboxInfo:
        """Pause or delete the sandbox after a given time.

        Args:
            seconds: The time from now.
            action: What happens then. Default: `pause` if the sandbox is persistent or has a TTL, otherwise
                `delete`.
        """
        return await self._request_info("POST", "/timeout", {"timeout_seconds": seconds, "action": action})

    @sync_or_async
    async def keepalive(self, seconds: Duration | None = None) -> SandboxInfo:
        """Suspend the idle timeout. The TTLs are not affected.

        Args:
            seconds: For how long. Default: 15 minutes.
        """
        return await self._request_info("POST", "/keepalive", {"duration_seconds": seconds})

    @sync_or_async
    async def claim(self, user_id: str, *, project_id: str = "", workspace_id: str = "") -> SandboxInfo:
        """Assign the sandbox to another of your external users.

        Args:
            user_id: Your id for the new user.
            project_id: Your id for the new project.
            workspace_id: Your id for the new workspace.
        """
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
        """Take a point-in-time copy of the whole disk. The snapshot outlives the sandbox.

        Args:
            name: A name to use in place of the snapshot's id.
            memory: Also copy the running processes. Needs gVisor.
        """
        body = {"name": name, "memory": memory or None, **naming}
        return await self._http.call(
            Snapshot, "POST", f"{self._path}/snapshots", json=body, min_read_timeout=None
        )

    @sync_or_async
    async def restore(self, snapshot: str) -> SandboxInfo:
        """Replace the disk with a snapshot. All processes end, and a running sandbox is started again.

        Args:
            snapshot: The snapshot's name or id.
        """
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
        infos = await self._http.call(list[SandboxInfo], "POST", path, json=body, min_read_timeout=None)
        return [self._wrap_fork(info) for info in infos]

    def _wrap_fork(self, info: SandboxInfo) -> Self:
        """Wrap a fork.

        It gets its own client if this sandbox owns one, because that closes with this sandbox.
        """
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
        """Mount a volume or host directory, now and at every start.

        Args:
            path: An absolute path in the sandbox. It is created if missing.
            volume: The volume's name or id.
            host_path: A host directory that the operator allows, instead of `volume`.
            read_only: Mount it read-only.
        """
        body = {"path": path, "volume": volume, "host_path": host_path, "read_only": read_only}
        mount = await self._http.call(Mount, "POST", f"{self._path}/mounts", json=body)
        self.info = self.info.model_copy(update={"mounts": [*self.info.mounts, mount]})
        return mount

    @sync_or_async
    async def unmount(self, path: RemotePath) -> None:
        """Remove a mount.

        Args:
            path: The mount's path in the sandbox.
        """
        await self._http.fetch("DELETE", f"{self._path}/mounts", params={"path": path})
        remaining = [mount for mount in self.info.mounts if mount.path != posixpath.normpath(path)]
        self.info = self.info.model_copy(update={"mounts": remaining})

    async def _delete(self, *, keep_disk: bool = False) -> None:
        """Delete the sandbox and its files, in any state.

        Args:
            keep_disk: Keep the disk. A create with the same `id` and external user reuses it.
        """
        try:
            await self._http.fetch("DELETE", self._path, params={"keep_disk": keep_disk}, idempotent=True)
            self._delete_on_exit = False
        finally:
            await self._close()

    delete = sync_or_async(_delete)

    async def _close(self) -> None:
        """Close the connections, unless you passed in the client. The sandbox keeps running."""
        if self._owns_client:
            await self._http.close()

    close = sync_or_async(_close)

    async def _exit_context(self) -> None:
        with suppress(NotFound):  # its deadline may have come first
            await (self._delete() if self._delete_on_exit else self._close())


class Sandbox(BaseSandbox[Sync]):
    """An isolated Linux machine. Get one from `create` or `connect`.

    A `with` block deletes a sandbox from `create` or `fork`, and leaves one from `connect` running. Outside a
    block, call `delete`, or `close` to keep the sandbox.
    """

    _default_client = Client

    @classmethod
    def create(
        cls,
        *,
        client: Client | None = None,
        idempotency_key: str | None = None,
        **options: Unpack[CreateOptions],
    ) -> Self:
        """Create a sandbox, and wait until its image is pulled, its scripts have run and it is running.

        If the create fails or is interrupted, the sandbox is deleted. A create with `id` never deletes, nor
        does an interrupted one with `idempotency_key`. A dropped connection is retried and never creates two
        sandboxes.

        Args:
            client: The client to use. By default the sandbox gets its own, configured from the environment.
            idempotency_key: A repeated create with the same key returns the same sandbox. Default: a random
                key.

        Raises:
            CreateFailed: The image pull, provisioning or start command failed.
            QuotaExceeded: The sandbox would exceed your quota.
        """
        return run_sync(cls._create(client, idempotency_key, options))

    @classmethod
    def connect(cls, sandbox: str, *, client: Client | None = None) -> Self:
        """Get a handle to an existing sandbox without changing its state. Needs the `read:sandbox` scope.

        Args:
            sandbox: The sandbox's name or id.
            client: The client to use. By default the sandbox gets its own, configured from the environment.

        Raises:
            NotFound: There is no such sandbox.
        """
        return run_sync(cls._connect(client, sandbox))

    def fork(self, name: str | None = None, **options: Unpack[ForkOptions]) -> Self:
        """Create a running sandbox with a copy of this one's disk. Under gVisor, processes are copied too.

        Args:
            name: The new sandbox's name.
        """
        return run_sync(self._fork(name, options))

    def forks(self, count: int, **options: Unpack[ForkOptions]) -> list[Self]:
        """Create several forks from the same point in time. Either all are created or none.

        Args:
            count: How many, from 1 to 32.
        """
        return run_sync(self._forks(count, options))

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        run_sync(self._exit_context())


class AsyncSandbox(BaseSandbox[Async]):
    """The asyncio version of `Sandbox`.

    Await the result of `create`, `connect` and `fork`, or use it in `async with`.
    """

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
