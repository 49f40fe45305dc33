"""From a registry or an archive to a tree, with skopeo and umoci."""

import base64
import json
import os
import posixpath
import re
from pathlib import Path
from typing import Any

from sandlot.backends.images import Remote
from sandlot.backends.local import host, ids, network_layer, trees
from sandlot.backends.local.enclosure import Enclosure
from sandlot.backends.local.workshop import ToolFailed, Workshop
from sandlot.model.errors import Invalid, SandboxFault, SandlotError
from sandlot.model.images import Progress
from sandlot.model.sandbox import Image
from sandlot.settings import trust

_LAYOUT = "layout"
_MAX_JSON = 4 << 20
_ARCHITECTURES = {"x86_64": "amd64", "aarch64": "arm64"}

# What skopeo says, and what it means.
_CAUSES = (
    (
        r"unauthorized|authentication required|denied|invalid username|\b40[13] ",
        "registry_denied",
        "Check the name, and the login if it is private.",
    ),
    (
        r"manifest unknown|name unknown|not found|no image found",
        "unknown_image",
        "Check the name and the tag.",
    ),
    (r"digest did not match|does not match|invalid checksum", "bad_image", "It is damaged: push it again."),
)


async def download(shop: Workshop, remote: Remote, progress: Progress) -> None:
    enclosure = Enclosure(remote, progress)
    # Its presence keeps skopeo from the host's own redirections.
    (shop.path / ".config/containers").mkdir(parents=True)
    (shop.path / ".config/containers/registries.conf").touch()
    trusted = {}
    if remote.ca:
        (bundle := shop.path / ".config/ca.pem").write_text(trust.host_bundle(remote.ca))
        trusted["SSL_CERT_FILE"] = str(bundle)
    with open(os.memfd_create("login"), "w") as logins:  # so it is on no disk and no command line
        options = [f"--src-tls-verify={not remote.insecure}", "--src-no-creds"]
        if login := remote.login:
            secret = base64.b64encode(f"{login.username}:{login.password}".encode()).decode()
            json.dump({"auths": {remote.reference.registry: {"auth": secret}}}, logins)
            logins.flush()
            options[1] = f"--src-authfile=/proc/self/fd/{logins.fileno()}"
        try:
            async with enclosure.opened():
                await shop.run(
                    *_copy(shop, f"docker://{remote.reference}", *options),
                    env=enclosure.env | trusted,
                    network=enclosure.namespace,
                    files=[logins.fileno()],
                )
        except ToolFailed as error:
            said = str(error)
            if login:  # a registry may repeat what it was sent
                said = said.replace(secret, "***").replace(login.password, "***")
            raise _explain(f"could not pull {remote.reference}", said, enclosure.failure) from None


def _explain(what: str, said: str, unreached: str) -> SandlotError:
    unquoted = re.sub(r"\S*/\S*", "", said)  # an image's name may hold any of the words
    for pattern, code, advice in () if unreached else _CAUSES:
        if re.search(pattern, unquoted, re.IGNORECASE):
            return Invalid(f"{what}: {said}. {advice}", code=code, field="image")
    return SandboxFault(f"{what}: {unreached or said}.", code="pull_failed")


async def convert(shop: Workshop, source: str) -> None:
    try:
        await shop.run(*_copy(shop, source))
    except ToolFailed as error:
        raise Invalid(f"the archive must hold one whole image: {error}", code="bad_archive") from None


def _copy(shop: Workshop, source: str, *options: str) -> list[str]:
    policy = [] if os.path.exists("/etc/containers/policy.json") else ["--insecure-policy"]
    copy = ["copy", "--quiet", "--remove-signatures", "--dest-compress-format=gzip"]  # umoci may lack zstd
    return ["skopeo", *policy, f"--tmpdir={shop.path}", *copy, *options, source, f"oci:{_LAYOUT}:image"]


def describe(shop: Workshop) -> tuple[Image, tuple[str, ...]]:
    """What was downloaded or converted, and its command."""

    def blob(digest: str) -> Any:
        if not re.fullmatch(r"sha256:[0-9a-f]{64}", digest):
            raise ValueError
        with (shop.path / _LAYOUT / "blobs" / digest.replace(":", "/")).open("rb") as file:
            return json.loads(file.read(_MAX_JSON))

    try:
        digest = json.loads((shop.path / _LAYOUT / "index.json").read_bytes())["manifests"][0]["digest"]
        facts = blob(blob(digest)["config"]["digest"])
        config = facts.get("config") or {}
        env = {name: value for name, _, value in (it.partition("=") for it in config.get("Env") or ())}
        workdir = posixpath.join("/", config.get("WorkingDir") or "")
        entrypoint = tuple(config.get("Entrypoint") or ())
        image = Image(digest, config.get("User") or "root", workdir, env, entrypoint=entrypoint)
        command = (*entrypoint, *(config.get("Cmd") or ()))
        if b"\0" in "".join([image.user, workdir, *env, *env.values(), *command]).encode():
            raise ValueError
        platform = f"{facts['os']}/{facts['architecture']}"
    except (ValueError, LookupError, TypeError, AttributeError, RecursionError, FileNotFoundError):
        raise Invalid(
            "this is not a container image: its configuration is wrong.", code="bad_image"
        ) from None
    machine = os.uname().machine
    if platform != (own := f"linux/{_ARCHITECTURES.get(machine, machine)}"):
        raise Invalid(f"the image is for {platform[:64]}, and this host runs {own}.", code="bad_image")
    return image, command


async def unpack(shop: Workshop, image: Image, root: Path, first_id: int, progress: Progress) -> None:
    def note(written: int) -> None:
        progress.unpacked_bytes = max(written, progress.unpacked_bytes)

    progress.phase = "unpacking"
    umoci = "umoci", "raw", "unpack", f"--image={_LAYOUT}:image"
    target, noted = str(root.relative_to(shop.path)), False
    try:
        try:
            await shop.run(*umoci, target, on_written=note)
        except ToolFailed as error:
            # An account cannot give a file to an id beyond its range, even for a moment.
            if not (noted := not ids.is_root() and "chown" in str(error)):
                raise
            await shop.do(lambda: host.erase(root))
            await shop.run(*umoci, "--rootless", target, on_written=note)
    except ToolFailed as error:
        raise Invalid(f"the image is damaged, and cannot be unpacked: {error}", code="bad_image") from None
    if root.is_symlink() or not root.is_dir():
        raise Invalid("the image's root is not a directory.", code="bad_image")
    workdir = network_layer.resolved(root, image.workdir)
    for path in [*reversed(workdir.parents), workdir]:
        if not os.path.lexists(root / path):
            (root / path).mkdir()
            (root / path).chmod(0o755)
    await shop.do(lambda: trees.adopt(root, first_id, shop.charge, noted))
