"""Pulls and unpacks images from a registry or an archive, with skopeo and umoci."""

import base64
import json
import os
import posixpath
import re
from pathlib import Path
from typing import Any

from sandlot.backends.images import RemoteImage
from sandlot.backends.local import host, id_maps
from sandlot.backends.local.images import rootfs_trees
from sandlot.backends.local.images.build_directory import BuildDirectory, ToolFailed
from sandlot.backends.local.images.pull_namespace import PullNamespace
from sandlot.backends.local.network import network_layer
from sandlot.model.errors import Invalid, SandboxFault, SandlotError
from sandlot.model.images import Progress
from sandlot.model.sandbox import Image
from sandlot.settings import trust

_LAYOUT = "layout"
_MAX_JSON = 4 << 20
_ARCHITECTURES = {"x86_64": "amd64", "aarch64": "arm64"}

# A pattern in skopeo's output, the error code, and a hint.
_PULL_ERRORS = (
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


async def download(build_dir: BuildDirectory, remote: RemoteImage, progress: Progress) -> None:
    pull_namespace = PullNamespace(remote, progress)
    # An empty registries.conf stops skopeo from using the host's registry mirrors.
    (build_dir.path / ".config/containers").mkdir(parents=True)
    (build_dir.path / ".config/containers/registries.conf").touch()
    trusted = {}
    if remote.ca:
        (bundle := build_dir.path / ".config/ca.pem").write_text(trust.host_bundle(remote.ca))
        trusted["SSL_CERT_FILE"] = str(bundle)
    with open(os.memfd_create("login"), "w") as logins:  # keeps the password off disk and argv
        options = [f"--src-tls-verify={not remote.insecure}", "--src-no-creds"]
        if login := remote.login:
            secret = base64.b64encode(f"{login.username}:{login.password}".encode()).decode()
            json.dump({"auths": {remote.reference.registry: {"auth": secret}}}, logins)
            logins.flush()
            options[1] = f"--src-authfile=/proc/self/fd/{logins.fileno()}"
        try:
            async with pull_namespace.open():
                await build_dir.run(
                    *_skopeo_copy_argv(build_dir, f"docker://{remote.reference}", *options),
                    env=pull_namespace.env | trusted,
                    network=pull_namespace.namespace,
                    files=[logins.fileno()],
                )
        except ToolFailed as error:
            output = str(error)
            if login:  # a registry may echo the credentials
                output = output.replace(secret, "***").replace(login.password, "***")
            raise _pull_error(
                f"could not pull {remote.reference}", output, pull_namespace.last_error
            ) from None


def _pull_error(what: str, output: str, connect_error: str) -> SandlotError:
    unquoted = re.sub(r"\S*/\S*", "", output)  # an image's name could match the patterns
    for pattern, code, hint in () if connect_error else _PULL_ERRORS:
        if re.search(pattern, unquoted, re.IGNORECASE):
            return Invalid(f"{what}: {output}. {hint}", code=code, field="image")
    return SandboxFault(f"{what}: {connect_error or output}.", code="pull_failed")


async def convert_to_oci(build_dir: BuildDirectory, source: str) -> None:
    try:
        await build_dir.run(*_skopeo_copy_argv(build_dir, source))
    except ToolFailed as error:
        raise Invalid(f"the archive must hold one whole image: {error}", code="bad_archive") from None


def _skopeo_copy_argv(build_dir: BuildDirectory, source: str, *options: str) -> list[str]:
    policy = [] if os.path.exists("/etc/containers/policy.json") else ["--insecure-policy"]
    copy = ["copy", "--quiet", "--remove-signatures", "--dest-compress-format=gzip"]  # umoci may lack zstd
    return ["skopeo", *policy, f"--tmpdir={build_dir.path}", *copy, *options, source, f"oci:{_LAYOUT}:image"]


def read_image_config(build_dir: BuildDirectory) -> tuple[Image, tuple[str, ...]]:
    """Return the downloaded or converted image, and its command."""

    def blob(digest: str) -> Any:
        if not re.fullmatch(r"sha256:[0-9a-f]{64}", digest):
            raise ValueError
        with (build_dir.path / _LAYOUT / "blobs" / digest.replace(":", "/")).open("rb") as file:
            return json.loads(file.read(_MAX_JSON))

    try:
        digest = json.loads((build_dir.path / _LAYOUT / "index.json").read_bytes())["manifests"][0]["digest"]
        image_config = blob(blob(digest)["config"]["digest"])
        config = image_config.get("config") or {}
        env = {name: value for name, _, value in (it.partition("=") for it in config.get("Env") or ())}
        workdir = posixpath.join("/", config.get("WorkingDir") or "")
        entrypoint = tuple(config.get("Entrypoint") or ())
        image = Image(digest, config.get("User") or "root", workdir, env, entrypoint=entrypoint)
        command = (*entrypoint, *(config.get("Cmd") or ()))
        if b"\0" in "".join([image.user, workdir, *env, *env.values(), *command]).encode():
            raise ValueError
        platform = f"{image_config['os']}/{image_config['architecture']}"
    except (ValueError, LookupError, TypeError, AttributeError, RecursionError, FileNotFoundError):
        raise Invalid(
            "this is not a container image: its configuration is invalid.", code="bad_image"
        ) from None
    machine = os.uname().machine
    if platform != (own := f"linux/{_ARCHITECTURES.get(machine, machine)}"):
        raise Invalid(f"the image is for {platform[:64]}, and this host runs {own}.", code="bad_image")
    return image, command


async def unpack(
    build_dir: BuildDirectory, image: Image, root: Path, first_id: int, progress: Progress
) -> None:
    def record_progress(written: int) -> None:
        progress.unpacked_bytes = max(written, progress.unpacked_bytes)

    progress.phase = "unpacking"
    umoci = "umoci", "raw", "unpack", f"--image={_LAYOUT}:image"
    target, rootless = str(root.relative_to(build_dir.path)), False
    try:
        try:
            await build_dir.run(*umoci, target, on_written=record_progress)
        except ToolFailed as error:
            # A non-root user cannot chown to an id outside its range, even temporarily.
            if not (rootless := not id_maps.is_root() and "chown" in str(error)):
                raise
            await build_dir.run_in_thread(lambda: host.remove_tree(root))
            await build_dir.run(*umoci, "--rootless", target, on_written=record_progress)
    except ToolFailed as error:
        raise Invalid(f"the image is damaged, and cannot be unpacked: {error}", code="bad_image") from None
    if root.is_symlink() or not root.is_dir():
        raise Invalid("the image's root is not a directory.", code="bad_image")
    workdir = network_layer.resolve_in_root(root, image.workdir)
    for path in [*reversed(workdir.parents), workdir]:
        if not os.path.lexists(root / path):
            (root / path).mkdir()
            (root / path).chmod(0o755)
    await build_dir.run_in_thread(
        lambda: rootfs_trees.sanitize_and_shift(root, first_id, build_dir.charge, rootless)
    )
