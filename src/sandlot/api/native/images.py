"""OCI images."""

import re

from sandlot.api.native.wire import routes
from sandlot.api.web.shapes import Shape
from sandlot.model.images import ImageRequest

router = routes("images")

_CELLA_BASE = re.compile(r"(?:[\w.:-]+/)?latere-ai/sandbox-base(?::[\w.-]+)?")


class ImageFields(Shape):
    """The fields of a create that name an image."""

    image: str = ""

    def image_request(self) -> ImageRequest | None:
        is_base = self.image in ("", "base") or _CELLA_BASE.fullmatch(self.image)
        return None if is_base else ImageRequest(self.image)
