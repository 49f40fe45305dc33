"""Manages a sandbox's code contexts and runs code in them. Only the agent keeps a record of them."""

import asyncio
import posixpath
import re
import time
from collections.abc import AsyncGenerator, AsyncIterator, Mapping
from contextlib import aclosing, asynccontextmanager, suppress
from dataclasses import dataclass, replace
from typing import get_args

from sandlot.backends.guest import Guest
from sandlot.core.context import Context
from sandlot.core.exec.environments import CommandEnvironments
from sandlot.core.interpreter import bridges
from sandlot.core.interpreter.bridges import MAX_CONTEXTS, KernelBridge
from sandlot.core.interpreter.executions import collect
from sandlot.core.records import SandboxRecords
from sandlot.core.sandboxes.access import SandboxAccess
from sandlot.core.sandboxes.timeouts import pause_aware_timeout
from sandlot.model import ids, validation
from sandlot.model.errors import Conflict, Invalid, NotFound, SandboxFault, SandlotError
from sandlot.model.guest import CommandRequest
from sandlot.model.identity import Caller, Scope
from sandlot.model.interpreter import Cell, CodeContext, Execution, ExecutionEnd, ExecutionEvent, Language
from sandlot.model.sandbox import Sandbox, SandboxRef

_LANGUAGES: dict[str, Language] = {name: name for name in get_args(Language)}
_LANGUAGE_ALIASES: dict[str, Language] = {**_LANGUAGES, "js": "javascript", "ts": "typescript"}
_ID = re.compile("ctx-[0-9a-f]{32}")
_VARIABLE = re.compile(r"[A-Za-z_]\w*", re.ASCII)
_TIMEOUT_GRACE = 60  # seconds to wait for the context after a run's timeout
_INTERRUPT_TIMEOUT = 10  # seconds for a context to accept an interrupt


@dataclass(frozen=True, slots=True)
class _Target:
    sandbox: Sandbox
    guest: Guest


class Interpreter:
    def __init__(
        self,
        context: Context,
        records: SandboxRecords,
        access: SandboxAccess,
        environments: CommandEnvironments,
    ) -> None:
        self._context = context
        self._records = records
        self._access = access
        self._apply_defaults = environments.apply_defaults
        # These locks are keyed by sandbox and context.
        self._lifecycle_locks = context.coordinator.locks("context-changes")  # starting or stopping
        self._run_locks = context.coordinator.locks("context-turns")  # running code
        self._input_locks = context.coordinator.locks("context-inputs")  # writing to the bridge

    async def list_contexts(self, caller: Caller, ref: SandboxRef) -> list[CodeContext]:
        """List the default contexts, started or not, and then the others, oldest first."""
        async with self._enter(caller, ref) as target:
            found = sorted(await bridges.list_running_contexts(target.guest), key=lambda it: it.id)
        defaults = {name: _default_context(target.sandbox, name) for name in _LANGUAGES}
        return list((defaults | {it.id: it for it in found}).values())

    async def create(
        self, caller: Caller, ref: SandboxRef, language: str | None, cwd: str | None, user: str | None
    ) -> CodeContext:
        """Create a context and wait until its kernel is ready."""
        async with self._enter(caller, ref) as target:
            validation.check_path("cwd", cwd or ".")
            cwd = posixpath.normpath(posixpath.join(target.sandbox.spec.workdir, cwd or ""))
            context = CodeContext(f"ctx-{ids.new_id().hex}", _parse_language(language), cwd, user or "")
            async with self._lifecycle_locks.hold(target.sandbox.id):
                if (
                    sum(it.id not in _LANGUAGES for it in await bridges.list_running_contexts(target.guest))
                    >= MAX_CONTEXTS
                ):
                    message = f"a sandbox may have {MAX_CONTEXTS} contexts. Delete one."
                    raise Conflict(message, code="too_many_contexts")
                return await self._start(target, context)

    async def restart(self, caller: Caller, ref: SandboxRef, id: str, user: str | None = None) -> CodeContext:
        """Restart a context. `user` applies only to a default context that has not started."""

        async def work() -> CodeContext:
            async with self._lifecycle_locks.hold((target.sandbox.id, id)):
                context = await _find(target, id) or _default_context(target.sandbox, id, user)
                await KernelBridge(target.guest, id).stop()
                return await self._start(target, context)

        async with self._enter(caller, ref) as target:
            return await self._context.tasks.shield(work())

    async def delete(self, caller: Caller, ref: SandboxRef, id: str) -> None:
        """Delete a context. A default context starts again at its next run."""
        async with self._enter(caller, ref) as target, self._lifecycle_locks.hold((target.sandbox.id, id)):
            await _find(target, id)
            await KernelBridge(target.guest, id).stop()

    async def interrupt(self, caller: Caller, ref: SandboxRef, id: str) -> None:
        async with self._enter(caller, ref) as target:
            await _find(target, id)
            await self._interrupt(target, id)

    async def run(self, caller: Caller, ref: SandboxRef, cell: Cell) -> Execution:
        """Like `stream`, but collects the events into one result."""
        began = time.monotonic()
        ref = (await self._records.get_stored(caller, ref, Scope.EXEC)).id
        try:
            async with (
                pause_aware_timeout(
                    self._context, ref, cell.timeout and max(cell.timeout, 0) + _TIMEOUT_GRACE
                ),
                aclosing(self._run(caller, ref, cell)) as events,
            ):
                return await collect(events, began)
        except TimeoutError:
            message = "the timeout passed with no answer. Is the context busy with other code?"
            raise SandboxFault(message, code="context_fault") from None

    async def stream(
        self, caller: Caller, ref: SandboxRef, cell: Cell
    ) -> AsyncGenerator[ExecutionEvent | None]:
        """Yield None once the run is accepted, then its events, ending with `ExecutionEnd`.

        If the caller disconnects, the run is interrupted.
        """
        async with aclosing(self._run(caller, ref, cell)) as events:
            async for event in events:
                yield event and event[0]

    async def _run(
        self, caller: Caller, ref: SandboxRef, cell: Cell
    ) -> AsyncGenerator[tuple[ExecutionEvent, int] | None]:
        async with self._enter(caller, ref) as target:
            id, run = _check_cell(cell), ids.new_id().hex
            context = await self._ensure_started(target, id, cell.user)
            event_data = {"command_id": f"context-{id}", "program": context.language}
            await self._context.store.append(
                [self._records.event(target.sandbox, "sandbox.exec", caller.name, **event_data)]
            )
            yield None
            async with (
                self._run_locks.hold((target.sandbox.id, id)),
                aclosing(KernelBridge(target.guest, id).stream_events(run)) as events,
            ):
                await self._ensure_started(target, id, cell.user)  # it may have ended during the wait
                await anext(events)
                ended = False
                try:
                    request = {"run": run, "code": cell.code, "env": cell.env, "timeout": cell.timeout}
                    await self._send(target, id, request)
                    async for event in events:
                        ended = event is not None and isinstance(event[0], ExecutionEnd)
                        yield event
                finally:
                    if not ended:
                        with suppress(SandlotError):
                            await self._context.tasks.shield(self._interrupt(target, id))

    @asynccontextmanager
    async def _enter(self, caller: Caller, ref: SandboxRef) -> AsyncIterator[_Target]:
        async with self._access.enter(caller, ref, Scope.EXEC) as entered:
            yield _Target(*entered)

    async def _ensure_started(self, target: _Target, id: str, user: str | None) -> CodeContext:
        async with self._lifecycle_locks.hold((target.sandbox.id, id)):
            return await _find(target, id) or await self._start(
                target, _default_context(target.sandbox, id, user)
            )

    async def _start(self, target: _Target, context: CodeContext) -> CodeContext:
        context = replace(context, user=context.user or target.sandbox.spec.user)
        validation.check_user(context.user)
        request = await self._apply_defaults(
            target.sandbox, CommandRequest(cwd=context.cwd, user=context.user)
        )
        await KernelBridge(target.guest, context.id).start(context, request)
        return context

    async def _send(self, target: _Target, id: str, request: Mapping[str, object]) -> None:
        async with self._input_locks.hold((target.sandbox.id, id)):
            await KernelBridge(target.guest, id).send(request)

    async def _interrupt(self, target: _Target, id: str) -> None:
        try:
            async with asyncio.timeout(_INTERRUPT_TIMEOUT):
                await self._send(target, id, {})
        except TimeoutError:
            raise SandboxFault("the context did not accept the interrupt. Restart it.") from None


async def _find(target: _Target, id: str) -> CodeContext | None:
    """Find a context or raise NotFound. Returns None for a default context that has not started."""
    if id in _LANGUAGES:
        return await KernelBridge(target.guest, id).find()
    if _ID.fullmatch(id) and (context := await KernelBridge(target.guest, id).find()):
        return context
    message = f"there is no context {id[:64]!r}. Create one: contexts end when their sandbox stops."
    raise NotFound(message, code="context_not_found")


def _default_context(sandbox: Sandbox, id: str, user: str | None = None) -> CodeContext:
    return CodeContext(id, _LANGUAGES[id], sandbox.spec.workdir, user or sandbox.spec.user)


def _parse_language(name: str | None) -> Language:
    if language := _LANGUAGE_ALIASES.get((name or "python").lower().strip()):
        return language
    message = f"language must be one of {', '.join(_LANGUAGES)}."
    raise Invalid(message, code="unknown_language", field="language")


def _check_cell(cell: Cell) -> str:
    """Validate a cell, and return its context's id."""
    if cell.context and cell.language:
        raise Invalid("give a context or a language, not both.", field="language")
    validation.check_environment(cell.env)
    for name in cell.env:
        if not _VARIABLE.fullmatch(name):
            raise Invalid(f"env has the name {name[:64]!r}; use letters, digits and '_'.", field="env")
    if cell.timeout is not None:
        validation.check_range("timeout_seconds", cell.timeout, 0.001, validation.MAX_SECONDS)
    return cell.context or _parse_language(cell.language)
