"""Each tenant's OCI images."""

from sandlot.core.admission import Admission
from sandlot.core.context import Context
from sandlot.core.credentials import Credentials
from sandlot.core.records import Records
from sandlot.model.errors import Unsupported
from sandlot.model.images import ImageRequest
from sandlot.model.sandbox import Image, Sandbox


class Images:
    def __init__(
        self, context: Context, records: Records, admission: Admission, credentials: Credentials
    ) -> None:
        self._context = context

    async def open(self) -> None:
        """After recovery."""

    async def obtain(self, sandbox: Sandbox, request: ImageRequest) -> Image:
        """For a sandbox that is being created. It may be cancelled."""
        raise Unsupported("this server runs only its base image. Leave image out.", field="image")
