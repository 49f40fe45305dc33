"""OCI images."""

import re
from dataclasses import asdict
from typing import Literal, Self

from fastapi import Request, Response
from pydantic import BaseModel, Field

from sandlot.api.common.bodies import raw_body
from sandlot.api.common.callers import CallerDep, CoreDep
from sandlot.api.common.schemas import Schema
from sandlot.api.native.formats import Timestamp, extra_responses, make_router
from sandlot.core.images.service import PullStatus
from sandlot.model.errors import Invalid
from sandlot.model.images import ImageRequest, Login, Progress

router = make_router("images", "/v1/images")

_CELLA_BASE = re.compile(r"(?:[\w.:-]+/)?latere-ai/sandbox-base(?::[\w.-]+)?")


class RegistryBody(Schema, frozen=True):
    """A registry login, used for this pull and not stored, or a stored credential's id or name."""

    username: str = ""
    password: str = Field("", repr=False)
    credential: str = ""

    def request(self, reference: str) -> ImageRequest:
        login = Login(self.username, self.password) if self.username or self.password else None
        return ImageRequest(reference, login, self.credential or None)


class ImageFields(Schema):
    """The image fields of a create request."""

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


class PullBody(Schema):
    image: str
    registry: RegistryBody = RegistryBody()
    wait: bool = True


class ProblemView(BaseModel):
    code: str
    message: str


class ImageView(BaseModel):
    reference: str
    state: Literal["pulling", "ready", "failed"] = Field(description="The state of the latest pull.")
    progress: Progress | None = None
    error: ProblemView | None = None
    digest: str | None = Field(None, description="This and the later fields are null until a pull succeeds.")
    size_bytes: int | None = None
    user: str | None = None
    workdir: str | None = None
    env: dict[str, str] | None = None
    command: list[str] | None = Field(None, description="Its ENTRYPOINT and CMD, to give as `main`.")
    entrypoint: list[str] | None = Field(None, description="Its ENTRYPOINT alone.")
    pinned: bool | None = Field(None, description="If false, the image is removed when unused.")
    created_at: Timestamp | None = None
    used_at: Timestamp | None = None

    @classmethod
    def from_record(cls, pull_status: PullStatus) -> Self:
        fields: dict[str, object] = {"reference": pull_status.reference, "state": "ready"}
        if item := pull_status.item:
            fields = (
                asdict(item) | asdict(item.image) | fields | {"size_bytes": item.sizes[item.image.digest]}
            )
        if (pull := pull_status.pull) and pull.error:
            fields |= {
                "state": "failed",
                "error": ProblemView(code=pull.error.code, message=pull.error.message),
            }
        elif pull:
            fields |= {"state": "pulling", "progress": pull.progress}
        return cls.model_validate(fields)


@router.post("", status_code=201, responses=extra_responses(ImageView, 202))
async def pull_image(core: CoreDep, caller: CallerDep, body: PullBody, response: Response) -> ImageView:
    """Pull an image. If `wait` is false, return 202 and report progress on the image."""
    response.status_code = 201 if body.wait else 202
    return ImageView.from_record(
        await core.images.pull(caller, body.registry.request(body.image), wait=body.wait)
    )


@router.get("")
async def list_images(core: CoreDep, caller: CallerDep) -> list[ImageView]:
    """List images."""
    return [ImageView.from_record(pull_status) for pull_status in await core.images.all(caller)]


@router.put("/{reference:path}", status_code=201, openapi_extra=raw_body("application/x-tar"))
async def import_image(core: CoreDep, caller: CallerDep, reference: str, request: Request) -> ImageView:
    """Import an image from an OCI archive or `docker save` output, plain or gzipped."""
    return ImageView.from_record(await core.images.load(caller, reference, request.stream()))


@router.get("/{reference:path}")
async def get_image(core: CoreDep, caller: CallerDep, reference: str) -> ImageView:
    """Get an image and the state of its latest pull."""
    return ImageView.from_record(await core.images.get(caller, reference))


@router.delete("/{reference:path}", status_code=204)
async def delete_image(core: CoreDep, caller: CallerDep, reference: str, pull_only: bool = False) -> None:
    """Delete an image and cancel any pull in progress. With `pull_only`, keep an earlier copy."""
    await core.images.delete(caller, reference, pull_only=pull_only)
