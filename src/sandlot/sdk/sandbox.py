"""One sandbox."""

import asyncio
import secrets
from collections.abc import Mapping, Sequence
from contextlib import suppress
from datetime import datetime
from typing import Any, Literal, Self, Unpack

from sandlot.sdk.client import AsyncClient, BaseClient, Client
from sandlot.sdk.commands import (
    Collected,
    Commands,
    Output,
    Program,
    Result,
    RunOptions,
    StartOptions,
    exec_body,
)
from sandlot.sdk.errors import NotFound
from sandlot.sdk.files import Files
from sandlot.sdk.monitoring import Logs, Metrics
from sandlot.sdk.network import Network
from sandlot.sdk.ports import Ports
from sandlot.sdk.records import CreateOptions, SandboxInfo, UpdateOptions
from sandlot.sdk.terminals import Terminal
from sandlot.sdk.twins import Async, M, Opening, Part, Sync, complete, twin
from sandlot.sdk.wire import Request, segment


class BaseSandbox(Part[M]):
    """`info` is as it was last seen: each call that changes the sandbox renews it, and so does `reload`."""

    _default_client: type[BaseClient[M]]

    def __init__(self, client: BaseClient[M], info: SandboxInfo) -> None:
        super().__init__(client._wire, f"/v1/sandboxes/{segment(info.id)}")
        self._owns_client = self._temporary = False
        self.id = info.id
        self.info = info
        self.commands = Commands(self._wire, self._path)
        self.files = Files(self._wire, f"{self._path}/files")
        self.logs = Logs(self._wire, f"{self._path}/logs")
        self.network = Network(self._wire, f"{self._path}/network")
        self.ports = Ports(self._wire, f"{self._path}/ports")

    def __repr__(self) -> str:
        return f"<{type(self).__name__} {self.name} {self.info.state}>"

    @property
    def name(self) -> str:
        return self.info.name

    @classmethod
    async def _obtain(
        cls, client: BaseClient[M] | None, method: str, path: str, **request: Unpack[Request]
    ) -> Self:
        used = client or cls._default_client()
        try:
            box = cls(used, await used._wire.call(SandboxInfo, method, path, **request))
        except BaseException:
            if not client:
                await used._wire.close()
            raise
        box._owns_client = not client
        return box

    @classmethod
    async def _create(cls, client: BaseClient[M] | None, key: str | None, options: CreateOptions) -> Self:
        headers = {"Idempotency-Key": key or secrets.token_hex(16)}
        box = await cls._obtain(
            client, "POST", "/v1/sandboxes", json=options, headers=headers, silence=None, repeatable=True
        )
        box._temporary = True
        return box

    @classmethod
    async def _connect(cls, client: BaseClient[M] | None, sandbox: str) -> Self:
        return await cls._obtain(client, "GET", f"/v1/sandboxes/{segment(sandbox)}")

    @twin
    async def run(self, program: Program, *, check: bool = False, **options: Unpack[RunOptions]) -> Result:
        """Run a shell line, or a list of arguments, to its end. If the caller gives up, it is killed."""
        body = exec_body(program, options)
        result = (
            await self._wire.call(Collected, "POST", f"{self._path}/exec", json=body, silence=None)
        ).result()
        return result.check() if check else result

    def stream(self, program: Program, **options: Unpack[StartOptions]) -> Output[M]:
        """As `run`, with the output as it is written, of any size. Closing this kills the command."""
        messages = self._wire.events("POST", f"{self._path}/exec/stream", json=exec_body(program, options))
        return Output(self._wire, self._path, messages)

    def terminal(
        self,
        argv: Sequence[str] = (),
        *,
        session: str | None = None,
        size: tuple[int, int] = (80, 24),
        user: str | None = None,
        cwd: str | None = None,
    ) -> Terminal[M]:
        """A login shell, or `argv`. The same `session` again attaches to that terminal, while it lasts."""
        params = {"argv": argv, "cols": size[0], "rows": size[1], "user": user, "cwd": cwd}
        return Terminal(self._wire, self._path, session or secrets.token_hex(8), params)

    @twin
    async def metrics(self, start: datetime | None = None, end: datetime | None = None) -> Metrics:
        """Its figures now, and the recent ones. This neither wakes it nor counts as activity."""
        params = {"start": start and start.timestamp(), "end": end and end.timestamp()}
        return await self._wire.call(Metrics, "GET", f"{self._path}/metrics", params=params)

    async def _change(self, method: str, route: str, body: Mapping[str, Any] | None = None) -> SandboxInfo:
        request: Request = {} if body is None else {"json": body}
        self.info = await self._wire.call(SandboxInfo, method, self._path + route, **request)
        return self.info

    @twin
    async def reload(self) -> SandboxInfo:
        return await self._change("GET", "")

    @twin
    async def update(self, **changes: Unpack[UpdateOptions]) -> SandboxInfo:
        """A new length restarts its clock from now. `labels` replaces them all."""
        return await self._change("PATCH", "", changes)

    @twin
    async def pause(self) -> SandboxInfo:
        """Freeze its processes. They keep their memory."""
        return await self._change("POST", "/pause")

    @twin
    async def resume(self) -> SandboxInfo:
        return await self._change("POST", "/resume")

    @twin
    async def stop(self) -> SandboxInfo:
        """End its processes. Every file stays."""
        return await self._change("POST", "/stop")

    @twin
    async def start(self) -> SandboxInfo:
        return await self._change("POST", "/start")

    @twin
    async def refresh(self, seconds: float | None = None) -> SandboxInfo:
        """Restart both deadlines at their lengths; the soft one at `seconds`, if given."""
        return await self._change("POST", "/refresh", {"duration_seconds": seconds})

    @twin
    async def set_timeout(
        self, seconds: float, action: Literal["pause", "delete"] | None = None
    ) -> SandboxInfo:
        """Put a deadline this far from now. With no `action`: pause if persistent or with a ttl."""
        return await self._change("POST", "/timeout", {"timeout_seconds": seconds, "action": action})

    @twin
    async def keepalive(self, seconds: float | None = None) -> SandboxInfo:
        """Hold off the idle stop, by default for 15 minutes."""
        return await self._change("POST", "/keepalive", {"duration_seconds": seconds})

    @twin
    async def claim(self, user_id: str, *, project_id: str = "", workspace_id: str = "") -> SandboxInfo:
        """Hand it to another of your own users."""
        ids = {
            "external_user_id": user_id,
            "external_project_id": project_id,
            "external_workspace_id": workspace_id,
        }
        return await self._change("POST", "/claim", ids)

    async def _delete(self, *, keep_disk: bool = False) -> None:
        """With `keep_disk`, a create with the same `id` and external user takes the disk up again."""
        try:
            await self._wire.fetch("DELETE", self._path, params={"keep_disk": keep_disk}, repeatable=True)
            self._temporary = False
        finally:
            await self._close()

    delete = twin(_delete)

    async def _close(self) -> None:
        """Drop its connections, unless they are a client's that you gave. The sandbox stays."""
        if self._owns_client:
            await self._wire.close()

    close = twin(_close)

    async def _leave(self) -> None:
        with suppress(NotFound):  # its deadline may have come first
            await (self._delete() if self._temporary else self._close())


class Sandbox(BaseSandbox[Sync]):
    """A `with` block deletes a sandbox from `create`, and leaves one from `connect`."""

    _default_client = Client

    @classmethod
    def create(
        cls,
        *,
        client: Client | None = None,
        idempotency_key: str | None = None,
        **options: Unpack[CreateOptions],
    ) -> Self:
        """Returns it running. A dropped connection is retried, and never makes two."""
        return complete(cls._create(client, idempotency_key, options))

    @classmethod
    def connect(cls, sandbox: str, *, client: Client | None = None) -> Self:
        """To one that exists, by its id or name. Its state is left as it is."""
        return complete(cls._connect(client, sandbox))

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        complete(self._leave())


class AsyncSandbox(BaseSandbox[Async]):
    """As `Sandbox`. What `create` and `connect` return is awaited, or stands in `async with`."""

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

    async def __aenter__(self) -> Self:
        return self

    async def __aexit__(self, *_: object) -> None:
        await asyncio.shield(self._leave())
