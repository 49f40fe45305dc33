"""The filesystem service."""

import posixpath
import stat as modes
from collections.abc import AsyncGenerator
from contextlib import aclosing
from datetime import UTC, datetime

from sandlot.api.envd.connect import Message
from sandlot.api.envd.dialect import Json, Visit
from sandlot.api.web.shapes import Whole
from sandlot.core.inside.files import MAX_POLLED
from sandlot.model.errors import Conflict, Invalid, NotFound, TooLarge
from sandlot.model.guest import FileEntry, FileEvent

METADATA = "user.e2b."  # before a key, in the name of its extended attribute

_LETTERS = {"file": "-", "directory": "d", "symlink": "L", "other": "?"}


class At(Message):
    path: str = ""


class ListDir(At):
    depth: Whole = 0


class Move(Message):
    source: str
    destination: str


class Watch(At):
    recursive: bool = False
    include_entry: bool = False
    allow_network_mounts: bool = False  # none is ever refused


class Watcher(Message):
    watcher_id: str


class Poll(Watcher):
    limit: Whole = 0


def metadata_of(entry: FileEntry) -> dict[str, str]:
    pairs = entry.attributes.items()
    return {name.removeprefix(METADATA): value for name, value in pairs if name.startswith(METADATA)}


def shown(visit: Visit, entry: FileEntry) -> Json:
    real = (visit.dialect.follows_links and entry.referent) or entry
    path = posixpath.normpath(entry.path)
    view: Json = {
        "name": posixpath.basename(path) or "/",
        "type": f"FILE_TYPE_{'UNSPECIFIED' if real.type == 'other' else real.type.upper()}",
        "path": path,
        "size": str(entry.size),
        "mode": real.mode & 0o777,
        "permissions": _LETTERS[entry.type] + modes.filemode(entry.mode)[1:],
        "owner": entry.owner,
        "group": entry.group,
        "modifiedTime": datetime.fromtimestamp(entry.modified_at, UTC).isoformat().replace("+00:00", "Z"),
    }
    if entry.target:
        view["symlinkTarget"] = entry.referent.path if entry.referent else entry.target
    if metadata := metadata_of(entry):
        view["metadata"] = metadata
    return view


async def stat(visit: Visit, message: At) -> Json:
    try:
        return {"entry": shown(visit, await visit.core.files.stat(visit.target(message.path)))}
    except Invalid as error:
        if error.code == "not_a_directory":  # this is how clients ask whether a path exists
            raise NotFound(error.message, code="file_not_found") from None
        raise


async def list_directory(visit: Visit, message: ListDir) -> Json:
    entries = await visit.core.files.entries(visit.target(message.path), min(message.depth or 1, 1000))
    return {"entries": [shown(visit, entry) for entry in entries]}


async def make_directory(visit: Visit, message: At) -> Json:
    files, target = visit.core.files, visit.target(message.path)
    try:
        entry = await files.make_directory(target, parents=False)
    except NotFound:
        entry = await files.make_directory(target)
    except Conflict as taken:
        if taken.code == "path_exists":
            try:
                await files.make_directory(target)  # which accepts a directory, and nothing else
            except Conflict:
                # Clients tell this from a file among the parents by the words "already exists".
                raise Invalid(f"{message.path} already exists, as a file.", field="path") from None
        raise
    return {"entry": shown(visit, entry)}


async def move(visit: Visit, message: Move) -> Json:
    destination = visit.target(message.destination).path
    entry = await visit.core.files.move(visit.target(message.source), destination, overwrite=True)
    return {"entry": shown(visit, entry)}


async def remove(visit: Visit, message: At) -> Json:
    if not message.path:
        raise Invalid("path is empty. Name what to remove.", field="path")
    try:
        await visit.core.files.remove(visit.target(message.path), recursive=True)
    except NotFound as error:
        if error.code != "file_not_found":
            raise
    return {}


def _event(visit: Visit, event: FileEvent) -> Json:
    if event.type == "overflow":
        raise TooLarge("more changed than a watch can hold, and events were lost. List the directory again.")
    entry = {"entry": shown(visit, event.entry)} if event.entry else {}
    return {"name": event.name, "type": f"EVENT_TYPE_{event.type.upper()}", **entry}


async def watch(visit: Visit, message: Watch) -> AsyncGenerator[Json]:
    batches = visit.core.files.watch(visit.target(message.path), message.recursive, message.include_entry)
    async with aclosing(batches):
        await anext(batches, None)
        yield {"start": {}}
        async for batch in batches:
            for event in batch:
                yield {"filesystem": _event(visit, event)}


async def add_watcher(visit: Visit, message: Watch) -> Json:
    target = visit.target(message.path)
    return {"watcherId": await visit.core.files.add_watcher(target, message.recursive, message.include_entry)}


async def poll_watcher(visit: Visit, message: Poll) -> Json:
    limit = message.limit or MAX_POLLED
    events = await visit.core.files.poll_watcher(visit.caller, visit.sandbox.id, message.watcher_id, limit)
    return {"events": [_event(visit, event) for event in events]}


async def remove_watcher(visit: Visit, message: Watcher) -> Json:
    await visit.core.files.remove_watcher(visit.caller, visit.sandbox.id, message.watcher_id)
    return {}
