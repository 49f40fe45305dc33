"""A sandbox's contexts, and running code in them. The sandbox's agent is their only record."""

import asyncio
import posixpath
import re
import time
from collections.abc import AsyncGenerator, AsyncIterator, Mapping
from contextlib import aclosing, asynccontextmanager, suppress
from dataclasses import dataclass, replace
from typing import get_args

from sandlot.backends.guest import Guest
from sandlot.core import rules
from sandlot.core.context import Context
from sandlot.core.inside.environments import Environments
from sandlot.core.interpreter import bridges
from sandlot.core.interpreter.bridges import MAX_CONTEXTS, Bridge
from sandlot.core.interpreter.executions import collect
from sandlot.core.lifetimes.access import Access
from sandlot.core.lifetimes.timeouts import running_timeout
from sandlot.core.records import Records, Ref
from sandlot.model import ids
from sandlot.model.errors import Conflict, Invalid, NotFound, SandboxFault, SandlotError
from sandlot.model.guest import CommandRequest
from sandlot.model.identity import Caller, Scope
from sandlot.model.interpreter import Cell, CodeContext, Ended, Execution, Happening, Language
from sandlot.model.sandbox import Sandbox

_LANGUAGES: dict[str, Language] = {name: name for name in get_args(Language)}
_SPELLINGS: dict[str, Language] = {**_LANGUAGES, "js": "javascript", "ts": "typescript"}
_ID = re.compile("ctx-[0-9a-f]{32}")
_VARIABLE = re.compile(r"[A-Za-z_]\w*", re.ASCII)
_OVERDUE = 60  # seconds past a run's timeout at which its context is given up on
_BRIEF = 10  # seconds for a context to take an interrupt


@dataclass(frozen=True, slots=True)
class _Inside:
    sandbox: Sandbox
    guest: Guest


class Interpreter:
    def __init__(
        self, context: Context, records: Records, access: Access, environments: Environments
    ) -> None:
        self._context = context
        self._records = records
        self._access = access
        self._fill = environments.fill
        # Each by sandbox and context
        self._changes = context.fleet.locks("context-changes")  # a start or an end
        self._turns = context.fleet.locks("context-turns")  # a run
        self._inputs = context.fleet.locks("context-inputs")  # a line to the bridge

    async def contexts(self, caller: Caller, ref: Ref) -> list[CodeContext]:
        """The default ones, started or not, and then the others, oldest first."""
        async with self._enter(caller, ref) as inside:
            found = sorted(await bridges.running(inside.guest), key=lambda it: it.id)
        defaults = {name: _default(inside.sandbox, name) for name in _LANGUAGES}
        return list((defaults | {it.id: it for it in found}).values())

    async def create(
        self, caller: Caller, ref: Ref, language: str | None, cwd: str | None, user: str | None
    ) -> CodeContext:
        """Returns when its kernel is ready."""
        async with self._enter(caller, ref) as inside:
            rules.path("cwd", cwd or ".")
            cwd = posixpath.normpath(posixpath.join(inside.sandbox.spec.workdir, cwd or ""))
            context = CodeContext(f"ctx-{ids.new_id().hex}", _language(language), cwd, user or "")
            async with self._changes.hold(inside.sandbox.id):
                if sum(it.id not in _LANGUAGES for it in await bridges.running(inside.guest)) >= MAX_CONTEXTS:
                    message = f"a sandbox may have {MAX_CONTEXTS} contexts. Delete one."
                    raise Conflict(message, code="too_many_contexts")
                return await self._start(inside, context)

    async def restart(self, caller: Caller, ref: Ref, id: str, user: str | None = None) -> CodeContext:
        """`user` is for a default context that has yet to start."""

        async def work() -> CodeContext:
            async with self._changes.hold((inside.sandbox.id, id)):
                context = await _find(inside, id) or _default(inside.sandbox, id, user)
                await Bridge(inside.guest, id).end()
                return await self._start(inside, context)

        async with self._enter(caller, ref) as inside:
            return await self._context.tasks.shield(work())

    async def delete(self, caller: Caller, ref: Ref, id: str) -> None:
        """A default context starts again at its next run."""
        async with self._enter(caller, ref) as inside, self._changes.hold((inside.sandbox.id, id)):
            await _find(inside, id)
            await Bridge(inside.guest, id).end()

    async def interrupt(self, caller: Caller, ref: Ref, id: str) -> None:
        async with self._enter(caller, ref) as inside:
            await _find(inside, id)
            await self._interrupt(inside, id)

    async def run(self, caller: Caller, ref: Ref, cell: Cell) -> Execution:
        """As `stream`, collected."""
        began = time.monotonic()
        ref = (await self._records.stored(caller, ref, Scope.EXEC)).id
        try:
            async with (
                running_timeout(self._context, ref, cell.timeout and max(cell.timeout, 0) + _OVERDUE),
                aclosing(self._run(caller, ref, cell)) as happenings,
            ):
                return await collect(happenings, began)
        except TimeoutError:
            message = "the timeout passed with no answer. Is the context busy with other code?"
            raise SandboxFault(message, code="context_fault") from None

    async def stream(self, caller: Caller, ref: Ref, cell: Cell) -> AsyncGenerator[Happening | None]:
        """None once the run is accepted, and `Ended` last. If the caller leaves, the code is interrupted."""
        async with aclosing(self._run(caller, ref, cell)) as happenings:
            async for each in happenings:
                yield each and each[0]

    async def _run(
        self, caller: Caller, ref: Ref, cell: Cell
    ) -> AsyncGenerator[tuple[Happening, int] | None]:
        async with self._enter(caller, ref) as inside:
            id, run = _check(cell), ids.new_id().hex
            context = await self._provide(inside, id, cell.user)
            facts = {"command_id": f"context-{id}", "program": context.language}
            await self._context.store.append(
                [self._records.event(inside.sandbox, "sandbox.exec", caller.name, **facts)]
            )
            yield None
            async with (
                self._turns.hold((inside.sandbox.id, id)),
                aclosing(Bridge(inside.guest, id).listen(run)) as happenings,
            ):
                await self._provide(inside, id, cell.user)  # it may have ended during the wait
                await anext(happenings)
                ended = False
                try:
                    request = {"run": run, "code": cell.code, "env": cell.env, "timeout": cell.timeout}
                    await self._send(inside, id, request)
                    async for each in happenings:
                        ended = each is not None and isinstance(each[0], Ended)
                        yield each
                finally:
                    if not ended:
                        with suppress(SandlotError):
                            await self._context.tasks.shield(self._interrupt(inside, id))

    @asynccontextmanager
    async def _enter(self, caller: Caller, ref: Ref) -> AsyncIterator[_Inside]:
        async with self._access.enter(caller, ref, Scope.EXEC) as entered:
            yield _Inside(*entered)

    async def _provide(self, inside: _Inside, id: str, user: str | None) -> CodeContext:
        async with self._changes.hold((inside.sandbox.id, id)):
            return await _find(inside, id) or await self._start(inside, _default(inside.sandbox, id, user))

    async def _start(self, inside: _Inside, context: CodeContext) -> CodeContext:
        context = replace(context, user=context.user or inside.sandbox.spec.user)
        rules.user(context.user)
        request = await self._fill(inside.sandbox, CommandRequest(cwd=context.cwd, user=context.user))
        await Bridge(inside.guest, context.id).start(context, request)
        return context

    async def _send(self, inside: _Inside, id: str, request: Mapping[str, object]) -> None:
        async with self._inputs.hold((inside.sandbox.id, id)):
            await Bridge(inside.guest, id).send(request)

    async def _interrupt(self, inside: _Inside, id: str) -> None:
        try:
            async with asyncio.timeout(_BRIEF):
                await self._send(inside, id, {})
        except TimeoutError:
            raise SandboxFault("the context did not take the interrupt. Restart it.") from None


async def _find(inside: _Inside, id: str) -> CodeContext | None:
    """None for a default one that has yet to start."""
    if id in _LANGUAGES:
        return await Bridge(inside.guest, id).find()
    if _ID.fullmatch(id) and (context := await Bridge(inside.guest, id).find()):
        return context
    message = f"there is no context {id[:64]!r}. Create one: contexts end when their sandbox stops."
    raise NotFound(message, code="context_not_found")


def _default(sandbox: Sandbox, id: str, user: str | None = None) -> CodeContext:
    return CodeContext(id, _LANGUAGES[id], sandbox.spec.workdir, user or sandbox.spec.user)


def _language(name: str | None) -> Language:
    if language := _SPELLINGS.get((name or "python").lower().strip()):
        return language
    message = f"language must be one of {', '.join(_LANGUAGES)}."
    raise Invalid(message, code="unknown_language", field="language")


def _check(cell: Cell) -> str:
    """Returns its context's id."""
    if cell.context and cell.language:
        raise Invalid("give a context or a language, not both.", field="language")
    rules.environment(cell.env)
    for name in cell.env:
        if not _VARIABLE.fullmatch(name):
            raise Invalid(f"env has the name {name[:64]!r}; use letters, digits and '_'.", field="env")
    if cell.timeout is not None:
        rules.between("timeout_seconds", cell.timeout, 0.001, rules.MAX_SECONDS)
    return cell.context or _language(cell.language)
