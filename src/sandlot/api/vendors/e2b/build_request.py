"""Converts a build request body to the core's recipe."""

import re
from dataclasses import replace
from itertools import takewhile
from typing import Literal

from sandlot.api.vendors.e2b.create_request import HOME
from sandlot.api.vendors.envd.connect import Message
from sandlot.model.builds import BuildRequest, Recipe
from sandlot.model.errors import Invalid, Unsupported
from sandlot.model.images import Login
from sandlot.model.templates import Startup, Step

_BASE = re.compile(r"(?:docker\.io/)?e2bdev/base(?::latest|:default)?|base(?::default)?")
# Matches the command that the clients' wait_for_port sends. Few images include ss.
_PORT_CHECK = re.compile(r'\[ -n "\$\(ss -Htuln sport = :(\d{1,5})\)" \]|ss -tuln \| grep :(\d{1,5})')

_ADD_USER = """\
set -e
if ! grep -qs ^user: /etc/passwd; then
    id=1000
    while grep -qs ":$id:" /etc/passwd /etc/group; do id=$((id + 1)); done
    echo "user:*:$id:$id::/home/user:$(command -v bash || echo /bin/sh)" >> /etc/passwd
    echo "user:*:$id:" >> /etc/group
fi
mkdir -p /etc/sudoers.d
printf '%s\\n' 'user ALL=(ALL:ALL) NOPASSWD: ALL' 'Defaults !pam_session, !fqdn' > /etc/sudoers.d/user"""

# E2B runs steps as `user` in its home, whatever the image sets. These steps run before the client's.
_BASE_PREAMBLE = (Step("workdir", path=HOME),)
_IMAGE_PREAMBLE = (Step("run", _ADD_USER, user="root"), Step("user", user="user"), *_BASE_PREAMBLE)


def is_base(name: str) -> bool:
    return bool(_BASE.fullmatch(name))


def format_step(recipe: Recipe, number: int | None) -> str:
    """Number a step as the client does, without the steps that the server adds first."""
    if number is None:
        return "finalize"
    own = number - len(_preamble(recipe))
    return str(own) if own > 0 else "base"


def _preamble(recipe: Recipe) -> tuple[Step, ...]:
    return _IMAGE_PREAMBLE if recipe.image else () if recipe.template else _BASE_PREAMBLE


class _Step(Message):
    type: Literal["COPY", "RUN", "ENV", "WORKDIR", "USER"]
    args: list[str] = []
    files_hash: str = ""
    force: bool = False
    # The client has already applied these to its upload.
    force_upload: bool = False
    resolve_symlinks: bool = False
    gzip: bool = True

    def step(self) -> Step:
        match self.type, self.args:
            case "RUN", [command, *user] if len(user) <= 1:
                return Step("run", command, user="".join(user))
            case "WORKDIR", [path]:
                return Step("workdir", path=path)
            case "USER", [name]:
                return Step("user", user=name)
            case "ENV", args if args and len(args) % 2 == 0:
                values = (value.replace("\\", "\\\\") for value in args[1::2])
                return Step("env", env=dict(zip(args[::2], values, strict=True)), expand=True)
            case "COPY", [source, destination, *more] if len(more) <= 2:
                return self._copy(source, destination, *more)
        raise Invalid(f"steps: {self.type} cannot take {len(self.args)} args.", field="steps")

    def _copy(self, source: str, destination: str, owner: str = "", mode: str = "") -> Step:
        if not re.fullmatch("[0-7]{0,5}", mode):
            raise Invalid("steps: the mode of a COPY must be octal, such as 0644.", field="steps")
        # The client has already applied the pattern, so copy all that it uploaded from the parent directory.
        plain = takewhile(lambda part: not re.search(r"[*?\[{]", part), source.split("/"))
        return Step(
            "copy",
            user=owner,
            owned=True,
            path=destination,
            files=self.files_hash,
            sources=("/".join(plain) or ".",),
            mode=int(mode, 8) if mode else None,
        )


class StartBody(Message):
    from_image: str = ""
    from_template: str = ""
    from_image_registry: dict[str, str] | None = None
    force: bool = False
    start_cmd: str = ""
    ready_cmd: str = ""
    steps: list[_Step] = []

    def to_build_request(self, reserved: Recipe) -> BuildRequest:
        if self.from_image and self.from_template:
            raise Invalid("give fromImage or fromTemplate, not both.", field="fromTemplate")
        image, template = ("" if is_base(name) else name for name in (self.from_image, self.from_template))
        recipe = replace(reserved, image=image, template=template, startup=self._startup())
        steps = (replace(step.step(), force=step.force) for step in self.steps)
        return BuildRequest(
            replace(recipe, steps=(*_preamble(recipe), *steps)), self._login(), force=self.force
        )

    def _startup(self) -> Startup:
        if check := _PORT_CHECK.fullmatch(self.ready_cmd):
            return Startup(start=self.start_cmd, ready_port=int(check[1] or check[2]))
        return Startup(start=self.start_cmd, ready=self.ready_cmd)

    def _login(self) -> Login | None:
        field = "fromImageRegistry"
        match self.from_image_registry:
            case None:
                return None
            case {"type": "registry", "username": username, "password": password}:
                return Login(username, password)
            case {"type": "gcp", "serviceAccountJson": key}:
                return Login("_json_key", key)
            case {"type": "aws"}:
                advice = "Log in as AWS, with the password from `aws ecr get-login-password`."
                raise Unsupported(f"{field} of type aws is not supported. {advice}", field=field)
        raise Invalid(f"{field} needs the type registry, with a username and a password.", field=field)
