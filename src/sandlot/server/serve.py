"""Runs the server from startup to shutdown."""

import asyncio
import gc
import logging
import os
import resource
import secrets
import signal
import tempfile
from collections.abc import AsyncIterator, Iterator, Mapping
from contextlib import AsyncExitStack, ExitStack, asynccontextmanager, contextmanager

import uvloop
from pydantic import SecretStr

from sandlot import api
from sandlot.api.vendors.e2b.hosts import runtime_only
from sandlot.backends.local.backend import LocalBackend
from sandlot.backends.local.rootless import user_namespace
from sandlot.core.auth.keys import new_key
from sandlot.core.context import Context
from sandlot.core.service import Core
from sandlot.model.errors import SetupError
from sandlot.server import ingress, listeners, logs, tls
from sandlot.server.role import ServerRole
from sandlot.server.routing import ApiDispatcher
from sandlot.server.shutdown import STOP_SANDBOXES_SIGNAL
from sandlot.settings.data_dir import DataDir
from sandlot.settings.schema import Settings
from sandlot.store.sqlite import SqliteStore

log = logging.getLogger(__name__)

_LOCAL_ONLY_SETTINGS = {
    "runtime": "pod_runtime_class",
    "base_image": "pod_base_image",
    "publish_range": "previews",
    "host_directories": "the files API",
}


def serve(settings: Settings) -> None:
    """Serve until SIGTERM or SIGINT, which leave sandboxes running. Raises SetupError if startup fails."""
    apis = api.discover()
    with ExitStack() as stack:
        settings = stack.enter_context(_prepare_process(settings))
        tls_context = tls.create_ssl_context(settings)
        bound = [
            stack.enter_context(listeners.bind_listener(address, apis, tls_context))
            for address in settings.listen
        ]
        previews = stack.enter_context(ingress.bind_preview_listener(settings, bound))
        uvloop.run(_serve(settings, apis, bound, previews))


def stop_sandboxes(settings: Settings) -> None:
    """Stop the sandboxes of a data directory that has no running server."""

    async def stop(settings: Settings) -> None:
        async with _open_local_core(settings) as core:
            await core.sandboxes.stop_all()

    with _prepare_process(settings.model_copy(update={"pool_size": 0})) as settings:
        uvloop.run(stop(settings))


@contextmanager
def _prepare_process(settings: Settings) -> Iterator[Settings]:
    """Set up the process and lock the data directory. Yield the settings with their keys filled in."""
    os.umask(0o077)
    hard_limit = resource.getrlimit(resource.RLIMIT_NOFILE)[1]
    resource.setrlimit(resource.RLIMIT_NOFILE, (hard_limit, hard_limit))
    logs.configure(settings)
    if settings.backend == "local":
        user_namespace.prepare(settings.data_dir)  # before any thread starts
    else:
        _check_replica_settings(settings)
    data = DataDir(settings.data_dir)
    with data.locked():
        tempfile.tempdir = str(data.tmp)
        if not settings.admin_key and not data.admin_key.exists():
            log.info("creating the admin key in %s", data.admin_key)
        keys = {
            "admin_key": settings.admin_key or SecretStr(data.read_or_create_key(data.admin_key, new_key)),
            "secret_key": settings.secret_key
            or SecretStr(data.read_or_create_key(data.secret_key, secrets.token_hex)),
        }
        if empty := [name for name, key in keys.items() if not key]:
            raise SetupError(f"the {empty[0]} file in {data.path} is empty. Restore it, or remove it.")
        yield settings.model_copy(update=keys)


def _check_replica_settings(settings: Settings) -> None:
    for name in "admin_key", "secret_key":
        if not getattr(settings, name):
            raise SetupError(f"replicas have no shared disk for generated keys. Give each the same {name}.")
    for name, instead in _LOCAL_ONLY_SETTINGS.items():
        if getattr(settings, name) != Settings.model_fields[name].default:
            raise SetupError(f"{name} does nothing on a cluster. Leave {name} out, and use {instead}.")


@asynccontextmanager
async def _open_role(settings: Settings, apis: Mapping[str, api.Api]) -> AsyncIterator[ServerRole]:
    if settings.backend == "kubernetes":
        from sandlot.server.replica.lifecycle import (
            run_replica,  # late, so that a local server loads none of it
        )

        async with run_replica(settings, apis) as role:
            yield role
    else:
        async with _open_local_core(settings) as core:
            yield ServerRole(core, ApiDispatcher(core, apis))


@asynccontextmanager
async def _open_local_core(settings: Settings) -> AsyncIterator[Core]:
    data = DataDir(settings.data_dir)
    store = SqliteStore(data.database, data.reserve)
    async with Core(Context(settings, store, LocalBackend(settings))).running() as core:
        yield core


async def _serve(
    settings: Settings,
    apis: Mapping[str, api.Api],
    bound: list[listeners.Listener],
    previews: listeners.Listener,
) -> None:
    signals: asyncio.Queue[int] = asyncio.Queue()
    for number in signal.SIGTERM, signal.SIGINT, signal.SIGHUP, STOP_SANDBOXES_SIGNAL:
        if number != signal.SIGHUP or signal.getsignal(number) != signal.SIG_IGN:  # as under nohup
            asyncio.get_running_loop().add_signal_handler(number, signals.put_nowait, number)

    async with _open_role(settings, apis) as role:
        core = role.core
        async with AsyncExitStack() as stack:
            gc.freeze()  # existing objects are permanent, so later collections can skip them
            runtime = await stack.enter_async_context(
                listeners.serve_in_process(runtime_only(role.app("e2b")))
            )
            await stack.enter_async_context(ingress.serve_ingress(core, previews, bound[0], runtime))
            log.info("serving previews on %s", previews.url)
            for listener in bound:
                await stack.enter_async_context(listeners.serve_app(listener, role.app(listener.api)))
                log.info("serving %s on %s", listener.api or "every API", listener.url)
            DataDir(settings.data_dir).write_server_info(
                urls={listener.api or "": listener.url for listener in reversed(bound)},
                preview_port=previews.port,
                cache_dir=str(settings.cache_dir),
                base_image=settings.base_image,
            )
            received = await signals.get()
            await role.drain()
            core.interrupt_waits()  # now, so that requests waiting for a slow start get an error
        if received == STOP_SANDBOXES_SIGNAL:
            log.info("stopping every sandbox, and then the server")
            await core.sandboxes.stop_all()
        else:
            log.info("shutting down; sandboxes keep running")
