"""The Python kernel, based on ipykernel."""

from __future__ import annotations

import asyncio
import os
import subprocess
from contextlib import suppress
from pathlib import Path
from typing import Any

import ipykernel  # type: ignore[import-not-found]  # noqa: F401
import zmq  # type: ignore[import-not-found]
from jupyter_client.manager import AsyncKernelManager  # type: ignore[import-not-found]

from .kernel import BEGUN, Emit, Event, KernelDied, error_event, kernel_died_error

_HERE = Path(__file__).parent
_ARGUMENTS = ["--InteractiveShell.colors=nocolor", "--HistoryManager.hist_file=:memory:"]
_POLL_INTERVAL = 0.1  # seconds between checks that the kernel is alive

# These expressions add no names to the user's namespace.
_SHELL = "__import__('IPython').get_ipython()"
_LOAD_EXTENSION = (
    f"exec({(_HERE / 'extension.py').read_text()!r}, vars({_SHELL}).setdefault('sandlot', {{}}))"
)

_TEXT_FORMATS = {
    "text/plain": "text",
    "text/html": "html",
    "text/markdown": "markdown",
    "text/latex": "latex",
    "image/svg+xml": "svg",
    "image/png": "png",
    "image/jpeg": "jpeg",
    "application/pdf": "pdf",
    "application/javascript": "javascript",
}
_JSON_FORMATS = {
    "application/json": "json",
    "application/vnd.sandlot.data+json": "data",
    "application/vnd.sandlot.chart+json": "chart",
}


class JupyterKernel:
    async def start(self) -> None:
        socket_path = str(_HERE / "kernel")
        self._manager = AsyncKernelManager(
            transport="ipc", ip=socket_path, connection_file=f"{socket_path}.json"
        )
        self._reader_tasks: list[asyncio.Task[None]] = []
        self._current: tuple[str, Emit, asyncio.Event] | None = None
        quiet = {"stdout": subprocess.DEVNULL, "stderr": subprocess.DEVNULL}
        await self._manager.start_kernel(extra_arguments=_ARGUMENTS, **quiet)
        self._process: subprocess.Popen[bytes] = self._manager.provisioner.process
        self._client = self._manager.client()
        self._client.context.setsockopt(zmq.RCVHWM, 0)  # otherwise output for a slow client is dropped
        self._client.context.setsockopt(zmq.RECONNECT_IVL, 10)
        self._client.start_channels(stdin=False, hb=False, control=False)
        try:
            await self._client.wait_for_ready()
        except RuntimeError:
            raise KernelDied("ipykernel did not start. Try python3 -m ipykernel to see why.") from None
        self._reader_tasks = [asyncio.create_task(it) for it in (self._read_iopub(), self._drop_replies())]
        await self._run_code(_LOAD_EXTENSION)

    async def execute(self, code: str, env: dict[str, str], emit: Emit) -> None:
        if env:
            await self._run_code(f"{_SHELL}.sandlot['set_env']({env!r})")
        await self._run_code(code, emit)
        if env:
            await self._run_code(f"{_SHELL}.sandlot['restore_env']()")

    def exit_code(self) -> int | None:
        return self._process.poll()

    def signal(self, number: int) -> None:
        with suppress(OSError, AttributeError):  # it has ended, or has yet to start
            os.killpg(self._process.pid, number)

    async def close(self) -> None:
        for task in self._reader_tasks:
            task.cancel()
        self._client.stop_channels()
        await self._manager.shutdown_kernel(now=True)

    async def _run_code(self, code: str, emit: Emit | None = None) -> None:
        id = self._client.execute(code, silent=not emit, allow_stdin=False, stop_on_error=False)
        self._current = id, emit or (lambda _: None), (idle := asyncio.Event())
        while not idle.is_set():
            if (status := self.exit_code()) is not None:
                raise kernel_died_error(status)
            with suppress(asyncio.TimeoutError):
                await asyncio.wait_for(idle.wait(), _POLL_INTERVAL)

    async def _read_iopub(self) -> None:
        while message := await self._client.get_iopub_msg():
            if self._current and message["parent_header"].get("msg_id") == self._current[0]:
                _, emit, idle = self._current
                if message["content"].get("execution_state") == "idle":
                    self._current = None
                    idle.set()
                elif event := _to_event(message["msg_type"], message["content"]):
                    emit(event)

    async def _drop_replies(self) -> None:
        while await self._client.get_shell_msg():
            pass


def _to_event(kind: str, content: dict[str, Any]) -> Event | None:
    if kind == "execute_input":
        return BEGUN
    if kind == "stream":
        return {"type": content["name"], "text": content["text"]}
    if kind == "error":
        return error_event(content["ename"], content["evalue"], "\n".join(content["traceback"]))
    if kind not in ("execute_result", "display_data", "update_display_data"):
        return None
    result: Event = {"type": "result", "is_main_result": kind == "execute_result"}
    for type, value in content["data"].items():
        if name := _JSON_FORMATS.get(type) or (isinstance(value, str) and _TEXT_FORMATS.get(type)):
            result[name] = value
        else:
            result.setdefault("extra", {})[type] = value
    return result
