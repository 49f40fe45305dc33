"""Applies a sandbox's defaults to a command: environment variables, working directory and user."""

import posixpath
from collections.abc import Sequence
from dataclasses import replace

from sandlot.core.credentials.service import Credentials
from sandlot.model.guest import CommandRequest
from sandlot.model.network import with_java_trust_store
from sandlot.model.sandbox import Sandbox


class CommandEnvironments:
    def __init__(self, credentials: Credentials) -> None:
        self._credentials = credentials

    async def apply_defaults(
        self, sandbox: Sandbox, request: CommandRequest, credentials: Sequence[str] = ()
    ) -> CommandRequest:
        """Fill in the request. The result holds secrets: give it only to the guest.

        `credentials` apply to this command only.
        """
        spec = sandbox.spec
        secret = await self._credentials.variables(sandbox, credentials)
        env = spec.image.env | spec.env | secret | request.env
        if await self._credentials.is_tls_intercepted(sandbox):
            env = with_java_trust_store(env)
        return replace(
            request,
            env=env,
            cwd=posixpath.join(spec.workdir, request.cwd) if request.cwd else spec.workdir,
            user=request.user or spec.user,
        )
