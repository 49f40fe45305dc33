"""One context: it takes runs from the server in turn, and keeps a kernel going for them."""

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
from .kernel import BEGUN, Died, Event, Kernel, failure
from .piped import Bash, Node

_GRACE = 5  # seconds past its timeout at which code that ignores the interrupt loses its kernel
_SETTLE = 0.05  # seconds from a kernel's word that it has begun until it surely has
_PIECE = 64 << 10  # characters of output in one event
_TICK = 0.1  # seconds between looks at a run's timeout
_LONGEST_TICK = 0.3  # the rest of a longer one was a pause of the sandbox, which does not count


@dataclass
class _Run:
    run: str
    code: str
    env: dict[str, str]
    timeout: float | None
    restarts: int  # before it came
    begun: bool = False
    interrupted: bool = False
    timed_out: bool = False
    timers: list[asyncio.TimerHandle | asyncio.Task[None]] = field(default_factory=list)


class Bridge:
    def __init__(self, language: str) -> None:
        self._language = language
        self._loop = asyncio.get_running_loop()
        self._runs: list[_Run] = []  # the first is under way
        self._more = asyncio.Event()
        self._restarts = self._count = 0

    async def serve(self) -> None:
        threading.Thread(target=self._listen, daemon=True).start()
        try:
            await self._start()
        except Died as error:
            _say(protocol.START, failure("NoKernel", str(error)))
            return
        finally:
            _say(protocol.START, {"type": "end"})
        while await self._more.wait():
            self._more.clear()
            while self._runs:
                await self._perform(self._runs[0])

    async def _start(self) -> None:
        self._kernel, self._count = _kernel_for(self._language), 0
        await self._kernel.start()

    async def _restart(self) -> None:
        await self._kernel.close()
        self._restarts += 1
        await self._start()

    def _listen(self) -> None:
        for line in sys.stdin.buffer:
            with suppress(ValueError):
                self._loop.call_soon_threadsafe(self._take, json.loads(line))

    def _take(self, request: dict[str, Any]) -> None:
        for earlier in self._runs:  # the server sends one at a time, so no one waits for these any more
            if not (request and earlier.interrupted):
                self._interrupt(earlier)
        if request:
            self._runs.append(run := _Run(**request, restarts=self._restarts))
            self._more.set()
            if run.timeout:
                run.timers.append(_after_running(run.timeout, partial(self._expire, run)))

    def _interrupt(self, run: _Run) -> None:
        run.interrupted = True
        if run.begun:
            self._kernel.signal(signal.SIGINT)

    def _expire(self, run: _Run) -> None:
        run.timed_out = True
        self._interrupt(run)
        run.timers.append(_after_running(_GRACE, lambda: self._kernel.signal(signal.SIGKILL)))

    async def _perform(self, run: _Run) -> None:
        def begin() -> None:
            run.begun = True
            if run.interrupted:
                self._interrupt(run)

        def emit(event: Event) -> None:
            if event == BEGUN:
                run.timers.append(self._loop.call_later(_SETTLE, begin))
            else:
                _say(run.run, event)

        if self._kernel.exit_code() is not None:
            await self._restart()
        count, death = self._count, None
        try:
            if run.interrupted:
                emit(failure("Interrupted", "The code was interrupted before it began."))
            else:
                count = self._count = count + 1
                await self._kernel.execute(run.code, run.env, emit)
        except Died as error:
            death = "The code went on after its timeout." if run.timed_out else str(error)
        self._runs.remove(run)
        for timer in run.timers:
            timer.cancel()
        if death:
            emit(failure("KernelDied", f"{death} The context starts afresh, without its variables."))
            await self._restart()
        restarted = self._restarts > run.restarts
        emit({"type": "end", "execution_count": count, "timed_out": run.timed_out, "restarted": restarted})


def _after_running(seconds: float, callback: Callable[[], None]) -> asyncio.Task[None]:
    """Call it once the sandbox has run for this long."""

    async def count_down(left: float) -> None:
        while left > 0:
            began = time.monotonic()
            await asyncio.sleep(min(left, _TICK))
            left -= min(time.monotonic() - began, _LONGEST_TICK)
        callback()

    return asyncio.create_task(count_down(seconds))


def _kernel_for(language: str) -> Kernel:
    if language == "bash":
        return Bash()
    if language != "python":
        return Node(language)
    try:
        from .jupyter import Jupyter
    except ImportError:
        raise Died("Python needs ipykernel: run pip install ipykernel.") from None
    return Jupyter()


def _say(run: str, event: Event) -> None:
    """It blocks while the server's client is behind."""
    if event["type"] in ("stdout", "stderr"):
        text = event["text"]
        lines = [_line(run, {**event, "text": text[at : at + _PIECE]}) for at in range(0, len(text), _PIECE)]
    elif event["type"] == "error":
        lines = [_line(run, _fitted_error(event))]
    else:
        lines = [_fitted(run, event)]
    sys.stdout.buffer.writelines(lines)
    sys.stdout.buffer.flush()


def _fitted_error(event: Event) -> Event:
    fields = {name: _shortened(event[name], limit) for name, limit in protocol.MAX_ERROR_BYTES.items()}
    return {**event, **fields, "truncated": any(text != event[name] for name, text in fields.items())}


def _shortened(text: str, limit: int) -> str:
    """Over `limit` bytes of JSON, its middle is replaced by a note that says so."""
    shown, kept = text, len(text)
    while (size := len(_line("", shown))) > limit:
        kept = kept * (limit - 100) // size
        head, tail = text[: kept - kept // 4], text[len(text) - kept // 4 :]
        shown = f"{head}\n[truncated: {len(text) - kept} characters left out]\n{tail}"
    return shown


def _fitted(run: str, event: Event) -> bytes:
    """Without its largest formats, if it would be too much."""
    while len(line := _line(run, event)) > protocol.MAX_BYTES or protocol.values(line) > protocol.MAX_VALUES:
        largest = max(event, key=lambda name: len(_line(run, event[name])))
        event["omitted"] = [*event.get("omitted", ()), largest]
        del event[largest]
    return line


def _line(run: str, value: object) -> bytes:
    return f"{run} {json.dumps(value, ensure_ascii=False, separators=(',', ':'))}\n".encode(errors="replace")


def main() -> None:
    async def serve() -> None:
        await Bridge(sys.argv[1]).serve()

    asyncio.run(serve())
