"""The behavior that differs between a standalone server (this class) and a replica (a subclass)."""

from starlette.types import ASGIApp

from sandlot.core.service import Core
from sandlot.server.routing import ApiDispatcher


class ServerRole:
    def __init__(self, core: Core, dispatcher: ApiDispatcher) -> None:
        self.core = core
        self._dispatcher = dispatcher

    def app(self, api: str | None) -> ASGIApp:
        """Return the app for one API, or for all APIs if `api` is None."""
        return self._dispatcher.app(api)

    async def drain(self) -> None:
        """Called after the shutdown signal, and before the listeners close."""
