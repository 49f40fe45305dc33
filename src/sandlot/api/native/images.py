"""OCI images."""

import re
from dataclasses import asdict
from typing import Literal, Self

from fastapi import Request, Response
from pydantic import BaseModel, Field

from sandlot.api.native.wire import Time, also, routes
from sandlot.api.web.bodies import raw
from sandlot.api.web.callers import TheCaller, TheCore
from sandlot.api.web.shapes import Shape
from sandlot.core.templating.images import Standing
from sandlot.model.errors import Invalid
from sandlot.model.images import ImageRequest, Login, Progress

router = routes("images", "/v1/images")

_CELLA_BASE = re.compile(r"(?:[\w.:-]+/)?latere-ai/sandbox-base(?::[\w.-]+)?")


class RegistryBody(Shape, frozen=True):
    """A login, which is used for this pull and not kept, or the id or name of a stored credential."""

    username: str = ""
    password: str = Field("", repr=False)
    credential: str = ""

    def request(self, reference: str) -> ImageRequest:
        login = Login(self.username, self.password) if self.username or self.password else None
        return ImageRequest(reference, login, self.credential or None)


class ImageFields(Shape):
    """The fields of a create that name an image."""

    image: str = ""
    registry: RegistryBody = RegistryBody()

    def image_request(self) -> ImageRequest | None:
        if self.image not in ("", "base") and not _CELLA_BASE.fullmatch(self.image):
            return self.registry.request(self.image)
        if self.registry != RegistryBody():
            raise Invalid(
                "registry is the login for image. Name an image, or leave it out.", field="registry"
            )
        return None


class PullBody(Shape):
    image: str
    registry: RegistryBody = RegistryBody()
    wait: bool = True


class ProblemView(BaseModel):
    code: str
    message: str


class ImageView(BaseModel):
    reference: str
    state: Literal["pulling", "ready", "failed"] = Field(description="Of the latest pull.")
    progress: Progress | None = None
    error: ProblemView | None = None
    digest: str | None = Field(None, description="It and the fields after it are null until a pull succeeds.")
    size_bytes: int | None = None
    user: str | None = None
    workdir: str | None = None
    env: dict[str, str] | None = None
    command: list[str] | None = Field(None, description="Its ENTRYPOINT and CMD, to give as `main`.")
    entrypoint: list[str] | None = Field(None, description="Its ENTRYPOINT alone.")
    pinned: bool | None = Field(None, description="Otherwise it goes once it is no longer used.")
    created_at: Time | None = None
    used_at: Time | None = None

    @classmethod
    def of(cls, standing: Standing) -> Self:
        facts: dict[str, object] = {"reference": standing.reference, "state": "ready"}
        if item := standing.item:
            facts = asdict(item) | asdict(item.image) | facts | {"size_bytes": item.sizes[item.image.digest]}
        if (pull := standing.pull) and pull.error:
            facts |= {
                "state": "failed",
                "error": ProblemView(code=pull.error.code, message=pull.error.message),
            }
        elif pull:
            facts |= {"state": "pulling", "progress": pull.progress}
        return cls.model_validate(facts)


@router.post("", status_code=201, responses=also(ImageView, 202))
async def pull_image(core: TheCore, caller: TheCaller, body: PullBody, response: Response) -> ImageView:
    """Without `wait` the answer is 202, and the image shows its progress."""
    response.status_code = 201 if body.wait else 202
    return ImageView.of(await core.images.pull(caller, body.registry.request(body.image), wait=body.wait))


@router.get("")
async def list_images(core: TheCore, caller: TheCaller) -> list[ImageView]:
    return [ImageView.of(standing) for standing in await core.images.all(caller)]


@router.put("/{reference:path}", status_code=201, openapi_extra=raw("application/x-tar"))
async def import_image(core: TheCore, caller: TheCaller, reference: str, request: Request) -> ImageView:
    """From an OCI archive or the output of `docker save`, plain or gzipped."""
    return ImageView.of(await core.images.load(caller, reference, request.stream()))


@router.get("/{reference:path}")
async def get_image(core: TheCore, caller: TheCaller, reference: str) -> ImageView:
    return ImageView.of(await core.images.get(caller, reference))


@router.delete("/{reference:path}", status_code=204)
async def delete_image(core: TheCore, caller: TheCaller, reference: str, pull_only: bool = False) -> None:
    """Cancels its pull, if one is under way. With `pull_only`, a copy from an earlier pull stays."""
    await core.images.delete(caller, reference, pull_only=pull_only)
