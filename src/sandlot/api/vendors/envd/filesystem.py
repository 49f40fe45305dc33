"""The filesystem service."""

import posixpath
import stat as modes
from collections.abc import AsyncGenerator
from contextlib import aclosing
from datetime import UTC, datetime

from sandlot.api.common.schemas import Integer
from sandlot.api.vendors.envd.connect import Message
from sandlot.api.vendors.envd.dialect import Json, RequestContext
from sandlot.core.files.service import MAX_POLLED
from sandlot.model.errors import Conflict, Invalid, NotFound, TooLarge
from sandlot.model.guest import FileEntry, FileEvent

METADATA_PREFIX = "user.e2b."  # the prefix of extended attributes that hold metadata

_TYPE_LETTERS = {"file": "-", "directory": "d", "symlink": "L", "other": "?"}


class PathRequest(Message):
    path: str = ""


class ListDirRequest(PathRequest):
    depth: Integer = 0


class MoveRequest(Message):
    source: str
    destination: str


class WatchRequest(PathRequest):
    recursive: bool = False
    include_entry: bool = False
    allow_network_mounts: bool = False  # network mounts are always allowed


class WatcherRequest(Message):
    watcher_id: str


class PollWatcherRequest(WatcherRequest):
    limit: Integer = 0


def entry_metadata(entry: FileEntry) -> dict[str, str]:
    pairs = entry.attributes.items()
    return {
        name.removeprefix(METADATA_PREFIX): value for name, value in pairs if name.startswith(METADATA_PREFIX)
    }


def entry_view(ctx: RequestContext, entry: FileEntry) -> Json:
    real = (ctx.dialect.follows_links and entry.referent) or entry
    path = posixpath.normpath(entry.path)
    view: Json = {
        "name": posixpath.basename(path) or "/",
        "type": f"FILE_TYPE_{'UNSPECIFIED' if real.type == 'other' else real.type.upper()}",
        "path": path,
        "size": str(entry.size),
        "mode": real.mode & 0o777,
        "permissions": _TYPE_LETTERS[entry.type] + modes.filemode(entry.mode)[1:],
        "owner": entry.owner,
        "group": entry.group,
        "modifiedTime": datetime.fromtimestamp(entry.modified_at, UTC).isoformat().replace("+00:00", "Z"),
    }
    if entry.target:
        view["symlinkTarget"] = entry.referent.path if entry.referent else entry.target
    if metadata := entry_metadata(entry):
        view["metadata"] = metadata
    return view


async def stat(ctx: RequestContext, message: PathRequest) -> Json:
    try:
        return {"entry": entry_view(ctx, await ctx.core.files.stat(ctx.target(message.path)))}
    except Invalid as error:
        if error.code == "not_a_directory":  # clients use this call to check whether a path exists
            raise NotFound(error.message, code="file_not_found") from None
        raise


async def list_directory(ctx: RequestContext, message: ListDirRequest) -> Json:
    entries = await ctx.core.files.list_entries(ctx.target(message.path), min(message.depth or 1, 1000))
    return {"entries": [entry_view(ctx, entry) for entry in entries]}


async def make_directory(ctx: RequestContext, message: PathRequest) -> Json:
    files, target = ctx.core.files, ctx.target(message.path)
    try:
        entry = await files.make_directory(target, parents=False)
    except NotFound:
        entry = await files.make_directory(target)
    except Conflict as taken:
        if taken.code == "path_exists":
            try:
                await files.make_directory(target)  # succeeds only if the existing path is a directory
            except Conflict:
                # Clients match "already exists" to tell this from a parent that is a file.
                raise Invalid(f"{message.path} already exists, as a file.", field="path") from None
        raise
    return {"entry": entry_view(ctx, entry)}


async def move(ctx: RequestContext, message: MoveRequest) -> Json:
    destination = ctx.target(message.destination).path
    entry = await ctx.core.files.move(ctx.target(message.source), destination, overwrite=True)
    return {"entry": entry_view(ctx, entry)}


async def remove(ctx: RequestContext, message: PathRequest) -> Json:
    if not message.path:
        raise Invalid("path is empty. Name what to remove.", field="path")
    try:
        await ctx.core.files.remove(ctx.target(message.path), recursive=True)
    except NotFound as error:
        if error.code != "file_not_found":
            raise
    return {}


def _event_view(ctx: RequestContext, event: FileEvent) -> Json:
    if event.type == "overflow":
        raise TooLarge("the watch buffer overflowed, and events were lost. List the directory again.")
    entry = {"entry": entry_view(ctx, event.entry)} if event.entry else {}
    return {"name": event.name, "type": f"EVENT_TYPE_{event.type.upper()}", **entry}


async def watch(ctx: RequestContext, message: WatchRequest) -> AsyncGenerator[Json]:
    batches = ctx.core.files.watch(ctx.target(message.path), message.recursive, message.include_entry)
    async with aclosing(batches):
        await anext(batches, None)
        yield {"start": {}}
        async for batch in batches:
            for event in batch:
                yield {"filesystem": _event_view(ctx, event)}


async def add_watcher(ctx: RequestContext, message: WatchRequest) -> Json:
    target = ctx.target(message.path)
    return {"watcherId": await ctx.core.files.add_watcher(target, message.recursive, message.include_entry)}


async def poll_watcher(ctx: RequestContext, message: PollWatcherRequest) -> Json:
    limit = message.limit or MAX_POLLED
    events = await ctx.core.files.poll_watcher(ctx.caller, ctx.sandbox.id, message.watcher_id, limit)
    return {"events": [_event_view(ctx, event) for event in events]}


async def remove_watcher(ctx: RequestContext, message: WatcherRequest) -> Json:
    await ctx.core.files.remove_watcher(ctx.caller, ctx.sandbox.id, message.watcher_id)
    return {}
