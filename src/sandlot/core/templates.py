"""Each tenant's templates."""

from sandlot.core.admission import Admission
from sandlot.core.context import Context
from sandlot.core.images import Images
from sandlot.core.network import Network
from sandlot.core.origins import Origin
from sandlot.core.pools import Pools
from sandlot.core.records import Records
from sandlot.model.errors import Invalid, suggest
from sandlot.model.identity import Caller
from sandlot.model.images import ImageRequest


class Templates:
    def __init__(
        self,
        context: Context,
        records: Records,
        admission: Admission,
        images: Images,
        pools: Pools,
        network: Network,
    ) -> None:
        self._context = context
        self._images = images

    async def open(self) -> None:
        """After recovery."""

    async def origin(self, caller: Caller, template: str | None, image: ImageRequest | None) -> Origin:
        if image:
            return await self._images.origin(caller.owner, image)
        if template not in (None, "base"):
            message = f"there is no template {template!r}. {suggest(template, ['base'])}"
            raise Invalid(message, code="unknown_template", field="template")
        return Origin(self._context.backend.images.base, template="base")
