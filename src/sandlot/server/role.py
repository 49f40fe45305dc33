"""What differs between a server that is alone, as here, and a replica."""

from starlette.types import ASGIApp

from sandlot.core.service import Core
from sandlot.server.routing import ApiDispatcher


class ServerRole:
    def __init__(self, core: Core, dispatcher: ApiDispatcher) -> None:
        self.core = core
        self._dispatcher = dispatcher

    def app(self, api: str | None) -> ASGIApp:
        """One API alone, or with None all of them."""
        return self._dispatcher.app(api)

    async def drain(self) -> None:
        """After the signal to end, and before the listeners close."""
