"""Creates a sandbox, and deletes it again if the create fails or is interrupted."""

import secrets
from collections.abc import Callable
from contextlib import suppress

from sandlot.sdk.arguments import to_json_fields
from sandlot.sdk.credentials import with_credential_catalog
from sandlot.sdk.errors import CreateFailed, NotFound, SandlotError
from sandlot.sdk.events import Events
from sandlot.sdk.http import path_segment
from sandlot.sdk.images import Images, PullProgress
from sandlot.sdk.records import CreateOptions, Diagnostic, SandboxInfo
from sandlot.sdk.sync_and_async import M, Resource
from sandlot.sdk.waiting import on_interrupt, poll_delays

OnStep = Callable[[str], object]
"""A callback that receives the description of each provisioning step."""
OnProgress = Callable[[PullProgress], object]
"""A callback that receives the progress of an image pull."""


class SandboxCreator(Resource[M]):
    async def create(self, key: str | None, options: CreateOptions) -> SandboxInfo:
        body = to_json_fields(with_credential_catalog(options))
        wait = body.pop("wait", None) is not False
        # Never delete a reused disk: it holds the caller's work.
        keep = body.pop("keep_failed", None) or body.get("id")
        headers = {"Idempotency-Key": key or secrets.token_hex(16)}

        async def post_create(wait: bool) -> SandboxInfo:
            json = body | {"wait": wait}
            return await self._http.call(
                SandboxInfo,
                "POST",
                self._path,
                json=json,
                headers=headers,
                min_read_timeout=None,
                idempotent=True,
            )

        async def delete_abandoned() -> None:
            if not (key or body.get("id")):  # with either, the caller can find it again
                await self._delete((await post_create(wait=False)).id)  # the same key returns the same one

        try:
            async with on_interrupt(delete_abandoned):
                return await post_create(wait)
        except SandlotError as error:
            if not (id := error.details.get("sandbox_id")):
                raise
            failure = await self._diagnose(id, error)
        if not keep:
            with suppress(SandlotError):
                await self._delete(id)
        raise failure

    async def wait(
        self, info: SandboxInfo, on_step: OnStep | None, on_progress: OnProgress | None
    ) -> SandboxInfo:
        """Poll until the sandbox leaves the `creating` state."""
        events, images = Events(self._http, "/v1/events"), Images(self._http, "/v1/images")
        seen, delays = 0, poll_delays()
        while True:
            info = await self.get(info.id)
            if on_step:
                for event in await events._list(types=["provisioning.step"], sandbox=info.id, after=seen):
                    seen = event.id
                    on_step(event.data["detail"])
            if info.state != "creating":
                return info
            if on_progress and info.image and not info.image_digest:
                with suppress(NotFound):  # its pull has not begun, or has just failed
                    if progress := (await images._get(info.image)).progress:
                        on_progress(progress)
            await self._http.sleep(next(delays))

    async def _diagnose(self, id: str, error: SandlotError) -> CreateFailed:
        diagnostic = None
        with suppress(SandlotError):  # the key may lack the scope to read
            diagnostic = (await self.get(id)).diagnostic
        failure = create_error(
            id, diagnostic or Diagnostic(reason=error.code, message=str(error), recommendation="")
        )
        failure.status, failure.request_id = error.status, error.request_id
        return failure

    async def get(self, id: str) -> SandboxInfo:
        return await self._http.call(SandboxInfo, "GET", f"{self._path}/{path_segment(id)}")

    async def _delete(self, id: str) -> None:
        await self._http.fetch("DELETE", f"{self._path}/{path_segment(id)}", idempotent=True)


def create_error(id: str, diagnostic: Diagnostic) -> CreateFailed:
    error = CreateFailed(diagnostic.message, code=diagnostic.reason, details={"sandbox_id": id})
    error.diagnostic = diagnostic
    return error
