"""Serves one code context: runs the server's requests in order, and restarts the kernel as needed."""

from __future__ import annotations

import asyncio
import json
import signal
import sys
import threading
import time
from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass, field
from functools import partial
from typing import Any

from . import protocol
from .kernel import BEGUN, Event, Kernel, KernelDied, error_event
from .piped import BashKernel, NodeKernel

_KILL_GRACE = 5  # seconds after a timeout before a kernel that ignores the interrupt is killed
_INTERRUPT_DELAY = 0.05  # seconds between a kernel's `begun` event and when it is safe to interrupt
_CHUNK_CHARS = 64 << 10  # characters of output in one event
_TICK = 0.1  # seconds between timeout checks
_MAX_TICK = 0.3  # time beyond this in one tick was a sandbox pause, and does not count


@dataclass
class _Run:
    run: str
    code: str
    env: dict[str, str]
    timeout: float | None
    restarts: int  # the restart count when the run was queued
    begun: bool = False
    interrupted: bool = False
    timed_out: bool = False
    timers: list[asyncio.TimerHandle | asyncio.Task[None]] = field(default_factory=list)


class Bridge:
    def __init__(self, language: str) -> None:
        self._language = language
        self._loop = asyncio.get_running_loop()
        self._runs: list[_Run] = []  # the first is in progress
        self._run_queued = asyncio.Event()
        self._restarts = self._execution_count = 0

    async def serve(self) -> None:
        threading.Thread(target=self._read_requests, daemon=True).start()
        try:
            await self._start()
        except KernelDied as error:
            _write_event(protocol.START, error_event("NoKernel", str(error)))
            return
        finally:
            _write_event(protocol.START, {"type": "end"})
        while await self._run_queued.wait():
            self._run_queued.clear()
            while self._runs:
                await self._execute(self._runs[0])

    async def _start(self) -> None:
        self._kernel, self._execution_count = _kernel_for(self._language), 0
        await self._kernel.start()

    async def _restart(self) -> None:
        await self._kernel.close()
        self._restarts += 1
        await self._start()

    def _read_requests(self) -> None:
        for line in sys.stdin.buffer:
            with suppress(ValueError):
                self._loop.call_soon_threadsafe(self._handle_request, json.loads(line))

    def _handle_request(self, request: dict[str, Any]) -> None:
        for earlier in self._runs:  # the server sends one run at a time, so these are abandoned
            if not (request and earlier.interrupted):
                self._interrupt(earlier)
        if request:
            self._runs.append(run := _Run(**request, restarts=self._restarts))
            self._run_queued.set()
            if run.timeout:
                run.timers.append(_call_after_run_time(run.timeout, partial(self._on_timeout, run)))

    def _interrupt(self, run: _Run) -> None:
        run.interrupted = True
        if run.begun:
            self._kernel.signal(signal.SIGINT)

    def _on_timeout(self, run: _Run) -> None:
        run.timed_out = True
        self._interrupt(run)
        run.timers.append(_call_after_run_time(_KILL_GRACE, lambda: self._kernel.signal(signal.SIGKILL)))

    async def _execute(self, run: _Run) -> None:
        def begin() -> None:
            run.begun = True
            if run.interrupted:
                self._interrupt(run)

        def emit(event: Event) -> None:
            if event == BEGUN:
                run.timers.append(self._loop.call_later(_INTERRUPT_DELAY, begin))
            else:
                _write_event(run.run, event)

        if self._kernel.exit_code() is not None:
            await self._restart()
        count, death = self._execution_count, None
        try:
            if run.interrupted:
                emit(error_event("Interrupted", "The code was interrupted before it began."))
            else:
                count = self._execution_count = count + 1
                await self._kernel.execute(run.code, run.env, emit)
        except KernelDied as error:
            death = "The code kept running after its timeout." if run.timed_out else str(error)
        self._runs.remove(run)
        for timer in run.timers:
            timer.cancel()
        if death:
            emit(error_event("KernelDied", f"{death} The context restarts without its variables."))
            await self._restart()
        restarted = self._restarts > run.restarts
        emit({"type": "end", "execution_count": count, "timed_out": run.timed_out, "restarted": restarted})


def _call_after_run_time(seconds: float, callback: Callable[[], None]) -> asyncio.Task[None]:
    """Call `callback` after `seconds`, not counting time that the sandbox is paused."""

    async def count_down(left: float) -> None:
        while left > 0:
            began = time.monotonic()
            await asyncio.sleep(min(left, _TICK))
            left -= min(time.monotonic() - began, _MAX_TICK)
        callback()

    return asyncio.create_task(count_down(seconds))


def _kernel_for(language: str) -> Kernel:
    if language == "bash":
        return BashKernel()
    if language != "python":
        return NodeKernel(language)
    try:
        from .jupyter import JupyterKernel
    except ImportError:
        raise KernelDied("Python needs ipykernel: run pip install ipykernel.") from None
    return JupyterKernel()


def _write_event(run: str, event: Event) -> None:
    """Write an event to stdout. This blocks while the server's client is slow to read."""
    if event["type"] in ("stdout", "stderr"):
        text = event["text"]
        lines = [
            _encode_line(run, {**event, "text": text[at : at + _CHUNK_CHARS]})
            for at in range(0, len(text), _CHUNK_CHARS)
        ]
    elif event["type"] == "error":
        lines = [_encode_line(run, _truncate_error(event))]
    else:
        lines = [_encode_within_limits(run, event)]
    sys.stdout.buffer.writelines(lines)
    sys.stdout.buffer.flush()


def _truncate_error(event: Event) -> Event:
    fields = {name: _truncate_middle(event[name], limit) for name, limit in protocol.MAX_ERROR_BYTES.items()}
    return {**event, **fields, "truncated": any(text != event[name] for name, text in fields.items())}


def _truncate_middle(text: str, limit: int) -> str:
    """Replace the middle of the text with a note if its JSON exceeds `limit` bytes."""
    shown, kept = text, len(text)
    while (size := len(_encode_line("", shown))) > limit:
        kept = kept * (limit - 100) // size
        head, tail = text[: kept - kept // 4], text[len(text) - kept // 4 :]
        shown = f"{head}\n[truncated: {len(text) - kept} characters left out]\n{tail}"
    return shown


def _encode_within_limits(run: str, event: Event) -> bytes:
    """Encode an event, dropping its largest formats until it fits the protocol's limits."""
    while (
        len(line := _encode_line(run, event)) > protocol.MAX_BYTES
        or protocol.count_values(line) > protocol.MAX_VALUES
    ):
        largest = max(event, key=lambda name: len(_encode_line(run, event[name])))
        event["omitted"] = [*event.get("omitted", ()), largest]
        del event[largest]
    return line


def _encode_line(run: str, value: object) -> bytes:
    return f"{run} {json.dumps(value, ensure_ascii=False, separators=(',', ':'))}\n".encode(errors="replace")


def main() -> None:
    async def serve() -> None:
        await Bridge(sys.argv[1]).serve()

    asyncio.run(serve())
