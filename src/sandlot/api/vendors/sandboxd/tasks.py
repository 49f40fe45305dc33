"""Task routes. A task runs opencode on the app."""

import itertools
from collections.abc import AsyncGenerator
from contextlib import aclosing, suppress
from dataclasses import replace
from typing import Annotated, Literal

from fastapi import Header, Response

from sandlot.api.common.bodies import StrictRouter
from sandlot.api.common.callers import CallerDep, CoreDep
from sandlot.api.common.schemas import Schema
from sandlot.api.common.streams import EventStream, sse
from sandlot.api.vendors.sandboxd import webapp
from sandlot.api.vendors.sandboxd.errors import render_error
from sandlot.api.vendors.sandboxd.formats import Json, SandboxRefDep, format_id, get_notes
from sandlot.api.vendors.sandboxd.results import EventTranslator, result
from sandlot.core.images.service import WEB_APP
from sandlot.core.service import Core
from sandlot.model.errors import NotFound
from sandlot.model.identity import Caller, Scope
from sandlot.model.sandbox import Sandbox, State
from sandlot.model.tasks import AgentOptions, Check, Push, TaskRequest

router = StrictRouter(prefix="/v1/sandboxes/{id}/tasks")

_TIMEOUT = 600  # seconds
_PUSH_CREDENTIAL = "sandboxd-git"


class TaskBody(Schema):
    prompt: str
    agent: Literal["opencode", ""] = ""


@router.post("", status_code=202)
async def start(core: CoreDep, caller: CallerDep, ref: SandboxRefDep, body: TaskBody) -> Json:
    sandbox = await core.sandboxes.get(caller, ref, Scope.EXEC)
    request = TaskRequest(
        body.prompt,
        "opencode",
        options=AgentOptions(system_prompt=webapp.SYSTEM_PROMPT),
        cwd=webapp.app_directory(sandbox),
        timeout=_TIMEOUT,
        checkpoint=True,
        check=Check(WEB_APP.build_script),
        push=await _push(core, caller, sandbox),
    )
    if sandbox.state in (State.STOPPED, State.PAUSED) and not sandbox.spec.auto_resume:
        core.agent_tasks.check_request(request)  # validate first, so a bad request resumes nothing
        await core.sandboxes.start(caller, sandbox.id)
    task = await core.agent_tasks.start(caller, sandbox.id, request)
    events = f"/v1/sandboxes/{format_id(sandbox.id)}/tasks/{task.id}/events"
    return result(task) | {"agent": task.agent, "events_url": events}


@router.get("/{task}")
async def get(core: CoreDep, caller: CallerDep, ref: SandboxRefDep, task: str) -> Json:
    return result(await core.agent_tasks.get(caller, ref, task))


@router.get("/{task}/events")
async def follow(
    core: CoreDep,
    caller: CallerDep,
    ref: SandboxRefDep,
    task: str,
    since: int = 0,
    last_event_id: Annotated[int | None, Header()] = None,
) -> Response:
    first = since if last_event_id is None else last_event_id + 1

    async def events() -> AsyncGenerator[bytes]:
        translator, numbers = EventTranslator(), itertools.count()
        async with aclosing(core.agent_tasks.events(caller, ref, task, 0, follow=True)) as batches:
            async for latest, batch in batches:
                translated = (each for event in batch for each in translator.translate(latest, event))
                numbered = zip(translated, numbers, strict=False)
                yield b"".join(sse(*each, number) for each, number in numbered if number >= first)

    return EventStream(events(), render_error)


@router.post("/{task}/cancel")
async def cancel(core: CoreDep, caller: CallerDep, ref: SandboxRefDep, task: str) -> Json:
    return {"id": (await core.agent_tasks.cancel(caller, ref, task)).id, "status": "cancelling"}


async def _push(core: Core, caller: Caller, sandbox: Sandbox) -> Push | None:
    if not (url := get_notes(sandbox).get("git_remote_url")):
        return None
    with suppress(NotFound):
        owner = replace(caller, owner=sandbox.owner)
        return Push(url, credential=(await core.credentials.get(owner, _PUSH_CREDENTIAL)).id)
    return Push(url)
