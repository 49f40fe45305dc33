"""Tasks: opencode at work on the app."""

import itertools
from collections.abc import AsyncGenerator
from contextlib import aclosing, suppress
from dataclasses import replace
from typing import Annotated, Literal

from fastapi import Header, Response

from sandlot.api.sandboxd import webapp
from sandlot.api.sandboxd.errors import render
from sandlot.api.sandboxd.results import Narrator, result
from sandlot.api.sandboxd.wire import Json, TheSandbox, notes_of, spell_id
from sandlot.api.web.bodies import StrictRouter
from sandlot.api.web.callers import TheCaller, TheCore
from sandlot.api.web.shapes import Shape
from sandlot.api.web.streams import EventStream, sse
from sandlot.core.agents import requests
from sandlot.core.service import Core
from sandlot.core.templating import dev_server
from sandlot.model.errors import NotFound
from sandlot.model.identity import Caller, Scope
from sandlot.model.sandbox import Sandbox, State
from sandlot.model.tasks import Check, Options, Push, TaskRequest

router = StrictRouter(prefix="/v1/sandboxes/{id}/tasks")

_TIMEOUT = 600  # seconds
_PUSH_CREDENTIAL = "sandboxd-git"


class TaskBody(Shape):
    prompt: str
    agent: Literal["opencode", ""] = ""


@router.post("", status_code=202)
async def start(core: TheCore, caller: TheCaller, ref: TheSandbox, body: TaskBody) -> Json:
    sandbox = await core.sandboxes.get(caller, ref, Scope.EXEC)
    request = TaskRequest(
        body.prompt,
        "opencode",
        options=Options(system_prompt=webapp.GUIDANCE),
        cwd=webapp.directory(sandbox),
        timeout=_TIMEOUT,
        checkpoint=True,
        check=Check(dev_server.BUILD),
        push=await _push(core, caller, sandbox),
    )
    if sandbox.state in (State.STOPPED, State.PAUSED) and not sandbox.spec.auto_resume:
        requests.check(request)  # so that a refusal wakes nothing
        await core.sandboxes.start(caller, sandbox.id)
    task = await core.agent_tasks.start(caller, sandbox.id, request)
    events = f"/v1/sandboxes/{spell_id(sandbox.id)}/tasks/{task.id}/events"
    return result(task) | {"agent": task.agent, "events_url": events}


@router.get("/{task}")
async def get(core: TheCore, caller: TheCaller, ref: TheSandbox, task: str) -> Json:
    return result(await core.agent_tasks.get(caller, ref, task))


@router.get("/{task}/events")
async def follow(
    core: TheCore,
    caller: TheCaller,
    ref: TheSandbox,
    task: str,
    since: int = 0,
    last_event_id: Annotated[int | None, Header()] = None,
) -> Response:
    first = since if last_event_id is None else last_event_id + 1

    async def events() -> AsyncGenerator[bytes]:
        narrator, numbers = Narrator(), itertools.count()
        async with aclosing(core.agent_tasks.events(caller, ref, task, 0, follow=True)) as batches:
            async for latest, batch in batches:
                told = (each for event in batch for each in narrator.tell(latest, event))
                numbered = zip(told, numbers, strict=False)
                yield b"".join(sse(*each, number) for each, number in numbered if number >= first)

    return EventStream(events(), render)


@router.post("/{task}/cancel")
async def cancel(core: TheCore, caller: TheCaller, ref: TheSandbox, task: str) -> Json:
    return {"id": (await core.agent_tasks.cancel(caller, ref, task)).id, "status": "cancelling"}


async def _push(core: Core, caller: Caller, sandbox: Sandbox) -> Push | None:
    if not (url := notes_of(sandbox).get("git_remote_url")):
        return None
    with suppress(NotFound):
        owner = replace(caller, owner=sandbox.owner)
        return Push(url, credential=(await core.credentials.get(owner, _PUSH_CREDENTIAL)).id)
    return Push(url)
