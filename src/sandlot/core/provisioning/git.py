"""Runs git in a sandbox. Git never prompts, and credentials never appear on a command line or on disk."""

import re
from collections.abc import Sequence
from dataclasses import dataclass

from sandlot.backends.guest import Guest
from sandlot.core.credentials.service import Credentials
from sandlot.core.exec.environments import CommandEnvironments
from sandlot.core.provisioning.steps import StepResult, StepRunner
from sandlot.model.credentials import require_scopes
from sandlot.model.errors import Invalid
from sandlot.model.git import HTTP_URL, SSH_URL, check_url
from sandlot.model.guest import CommandRequest
from sandlot.model.identity import Caller, Owner
from sandlot.model.sandbox import Sandbox

_GIT_CONFIG = (
    "protocol.allow=never",
    *(f"protocol.{name}.allow=always" for name in ("https", "http", "ssh", "git")),
    "protocol.file.allow=user",  # that is, not for a submodule
    "advice.detachedHead=false",
)
# Git runs these with sh, whose printf is a builtin. Only this git process's environment has the secret.
_CREDENTIAL_HELPER = (
    '!f() { test "$1" != get || printf "username=%s\\npassword=%s\\n" '
    '"$SANDLOT_GIT_USERNAME" "$SANDLOT_GIT_SECRET"; }; f'
)
_SSH_COMMAND = "ssh -o BatchMode=yes -o StrictHostKeyChecking=accept-new"
_SSH_WITH_KEY = (
    "key=$(mktemp /dev/shm/.key-XXXXXX) || exit; trap 'rm -f \"$key\"' EXIT; "
    f'printf "%s\\n" "$SANDLOT_GIT_SECRET" >"$key"; {_SSH_COMMAND} -o IdentitiesOnly=yes -i "$key"'
)
_NO_PROMPT = {"GIT_TERMINAL_PROMPT": "0", "GIT_ASKPASS": "", "SSH_ASKPASS": "", "GIT_EDITOR": "true"}


@dataclass(frozen=True, slots=True)
class Remote:
    url: str
    credential: str = ""  # a password or a token, or for SSH a private key


class Git:
    def __init__(self, credentials: Credentials, environments: CommandEnvironments) -> None:
        self._credentials = credentials
        self._steps = StepRunner(credentials, environments)

    async def resolve(self, caller: Caller, remote: Remote, field: str) -> Remote:
        """Validate a remote, and return it with its credential's id.

        `field` names the request object that has `url` and `credential`.
        """
        check_url(f"{field}.url", remote.url)
        if not remote.credential:
            return remote
        require_scopes(caller)
        await self._auth_config(caller.owner, remote, f"{field}.credential")
        found = await self._credentials.resolve(caller.owner, remote.credential, f"{field}.credential")
        return Remote(remote.url, found.id)

    async def run(
        self,
        sandbox: Sandbox,
        guest: Guest,
        arguments: Sequence[str],
        remote: Remote | None = None,
        *,
        cwd: str | None = None,
        timeout: float = 600,
    ) -> StepResult:
        """Run `git ARGUMENTS`. Over HTTP, the remote's credential is offered to that host alone."""
        settings, env = await self._auth_config(sandbox.owner, remote, "credential") if remote else ([], {})
        options = [word for setting in (*_GIT_CONFIG, *settings) for word in ("-c", setting)]
        env = _NO_PROMPT | {"GIT_SSH_COMMAND": _SSH_COMMAND, "GIT_SSH_VARIANT": "ssh"} | env
        request = CommandRequest(["git", *options, *arguments], env=env, cwd=cwd, timeout=timeout)
        masked = [remote.credential] if remote and remote.credential else []
        try:
            return await self._steps.run(sandbox, guest, request, masked)
        except Invalid as error:
            if error.code != "program_not_found":
                raise
            raise Invalid("the sandbox has no git. Use an image that has it.", code="git_not_found") from None

    async def _auth_config(
        self, owner: Owner, remote: Remote, field: str
    ) -> tuple[list[str], dict[str, str]]:
        """Return the git settings and environment variables that authenticate to the remote."""
        if not remote.credential:
            return [], {}
        username, secret = await self._credentials.get_login(owner, remote.credential, field)
        env = {"SANDLOT_GIT_USERNAME": username, "SANDLOT_GIT_SECRET": secret}
        if web := HTTP_URL.fullmatch(remote.url):
            if re.search(r"[\0\r\n]", secret):
                raise Invalid(f"{field}: over HTTP its value must be one line, with no newline.", field=field)
            # The empty helper disables the sandbox's own helpers, which might store the secret.
            return ["credential.helper=", f"credential.{web[1]}.helper={_CREDENTIAL_HELPER}"], env
        if not SSH_URL.fullmatch(remote.url):
            raise Invalid(f"{field} can be used only with an https, http or ssh URL.", field=field)
        if "PRIVATE KEY" not in secret or "\0" in secret:
            raise Invalid(f"{field}: over SSH its value must be a private key.", field=field)
        return [], env | {"GIT_SSH_COMMAND": _SSH_WITH_KEY}
