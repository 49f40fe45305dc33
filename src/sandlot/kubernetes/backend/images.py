"""Images on Kubernetes. Nodes pull and store them; the server keeps only references and pull secrets."""

import base64
import hmac
import json
import time
from collections.abc import AsyncGenerator, AsyncIterable, Awaitable, Callable, Sequence
from contextlib import suppress
from datetime import datetime

from sandlot.backends.images import ImageHold, ImageStore, RemoteImage, StoredImage, run_shielded
from sandlot.backends.interface import Capability, unsupported_error
from sandlot.kubernetes.backend import manifests
from sandlot.kubernetes.backend.disk import WORKSPACE, Disk
from sandlot.kubernetes.backend.manifests import ProbeAddress
from sandlot.kubernetes.backend.pods import Pods
from sandlot.kubernetes.client import claims, metadata_keys
from sandlot.kubernetes.client.cluster import Cluster
from sandlot.kubernetes.client.informer import InformerCache
from sandlot.kubernetes.client.objects import (
    SECRET,
    Object,
    VersionConflict,
    annotations_of,
    name_of,
    resource_version_of,
)
from sandlot.model.errors import Invalid, SandboxFault, StepFailed
from sandlot.model.images import DOCKER_HUB, ImageReference, Progress
from sandlot.model.sandbox import Image
from sandlot.settings.schema import Settings

_ROLE = "login"
_DIGEST_ANNOTATION = "sandlot/digest"  # annotations on a pull secret
_USED_AT_ANNOTATION = "sandlot/used-at"
_GRACE = 3600  # seconds to keep an unused pull secret: another replica may be about to record its image


def pin_reference(reference: str, reported: str) -> str:
    """Pin a reference to the digest that the node reported, if possible.

    A node reports the first name under which it pulled the image. A digest from another repository may not
    exist in this one, so in that case the tag is kept.
    """
    if "@" in reference or not reported:
        return reference
    if "@" not in reported:  # loaded onto the node manually, so it has only an id
        return reported
    requested = ImageReference.parse(reference)
    with suppress(Invalid):
        found = ImageReference.parse(reported)
        if (found.registry, found.repository) == (requested.registry, requested.repository):
            return str(found)
    return reference


def age_seconds(found: Object) -> float:
    return time.time() - datetime.fromisoformat(found["metadata"]["creationTimestamp"]).timestamp()


class PodImages(ImageStore):
    def __init__(
        self,
        cluster: Cluster,
        settings: Settings,
        pods: Pods,
        probe_address: ProbeAddress,
        disks: Sequence[InformerCache],
        sweep: Callable[[], Awaitable[None]],
    ) -> None:
        """`disks` cache every object that can use an image. `sweep` runs with each garbage collection."""
        super().__init__()
        self.pull_secrets = cluster.cache(SECRET, metadata_keys.role_selector(_ROLE))
        self._cluster = cluster
        self._settings = settings
        self._pods = pods
        self._probe_address = probe_address
        self._disk_caches = disks
        self._sweep = sweep

    @property
    def base(self) -> Image:
        """The base image. Each disk is pinned to the digest that this name had at its first start."""
        settings = self._settings
        assert settings.pod_base_image
        other = settings.pod_security == "restricted" and settings.pod_user != 1000
        user = str(settings.pod_user) if other else "user"
        return Image(settings.pod_base_image, user, WORKSPACE, {"LANG": "C.UTF-8"})

    @property
    def python(self) -> list[str]:
        return manifests.python_command(manifests.KIT_PATH)

    def prebuilt_image(self, template: str) -> str | None:
        return manifests.parse_pairs(self._settings.pod_templates).get(template)

    async def pull(self, remote: RemoteImage, max_bytes: int, progress: Progress) -> StoredImage:
        """Have a node pull the image for a probe Pod, which reports its defaults. The size is not limited."""
        requested = str(remote.reference)
        manifest = manifests.image_probe_pod(
            self._settings, requested, self._probe_address, login=bool(remote.login)
        )
        pull_secret_name = manifests.dependent_name(manifests.boot_id_of(manifest), "login")
        pull_secrets = [_pull_secret_manifest(pull_secret_name, remote)] if remote.login else []
        try:
            pod = await self._pods.run(manifest, *pull_secrets, timeout=self._settings.pull_timeout)
        except StepFailed as error:  # StepFailed implies a sandbox to inspect, and there is none
            raise SandboxFault(error.message, code=error.code) from None
        try:
            defaults = await self._pods.guest(name_of(pod), manifests.boot_id_of(pod)).image_defaults()
        finally:
            await run_shielded(self._pods.request_delete(pod, 0))
        reference = pin_reference(requested, reported := claims.image_id_of(pod))
        hold = self.hold((reference if "@" in reference else reported or reference).rpartition("@")[2])
        secret = await self._save_pull_secret(remote, hold.digest) if remote.login else ""
        image = Image(
            hold.digest,
            defaults.user,
            WORKSPACE if defaults.workdir == "/" else defaults.workdir,  # / cannot be persisted
            defaults.env,
            reference=reference,
            pull_secret=secret,
            home=defaults.home,
        )
        return StoredImage(image, 0, hold)

    async def load(self, archive: AsyncIterable[bytes], max_bytes: int) -> StoredImage:
        raise unsupported_error(Capability.IMAGE_UPLOADS)

    async def commit(self, machine: str, image: Image, max_bytes: int) -> StoredImage:
        raise unsupported_error(Capability.BUILDS)

    async def put_files(self, archive: AsyncIterable[bytes], max_bytes: int) -> tuple[ImageHold, int]:
        raise unsupported_error(Capability.BUILDS)

    async def fingerprint(self, digest: str, sources: Sequence[str]) -> str:
        raise unsupported_error(Capability.BUILDS)

    def read_files(self, digest: str) -> AsyncGenerator[bytes]:
        raise unsupported_error(Capability.BUILDS)

    async def _save_pull_secret(self, remote: RemoteImage, digest: str) -> str:
        """Store the login as a Secret. Any node may need to pull the image for as long as it is in use."""
        assert remote.login
        assert self._settings.secret_key
        values = json.dumps([remote.reference.registry, remote.login.username, remote.login.password, digest])
        key = self._settings.secret_key.get_secret_value().encode()
        name = manifests.dependent_name(hmac.digest(key, values.encode(), "sha256").hex()[:32], _ROLE)

        def renew(found: Object) -> Object:
            found["metadata"]["annotations"] = annotations_of(found) | {
                _DIGEST_ANNOTATION: digest,
                _USED_AT_ANNOTATION: str(time.time()),
            }
            return found

        await self._cluster.update(SECRET, name, renew, blank=_pull_secret_manifest(name, remote))
        return name

    async def _delete_all_except(self, kept: Callable[[], set[str]]) -> None:
        await self._sweep()
        old = [
            it
            for it in self.pull_secrets.all()
            if time.time() - float(annotations_of(it)[_USED_AT_ANNOTATION]) > _GRACE
        ]
        if unused := [it for it in old if annotations_of(it)[_DIGEST_ANNOTATION] not in kept()]:
            disks = (Disk.from_object(each) for cache in self._disk_caches for each in cache.all())
            used = {disk.pull_secret for disk in disks if disk}
            for secret in unused:
                if name_of(secret) not in used:
                    with suppress(VersionConflict):
                        await self._cluster.delete(
                            SECRET, name_of(secret), version=resource_version_of(secret)
                        )


def _pull_secret_manifest(name: str, remote: RemoteImage) -> Object:
    assert remote.login
    registry = remote.reference.registry
    auth = base64.b64encode(f"{remote.login.username}:{remote.login.password}".encode()).decode()
    server = "https://index.docker.io/v1/" if registry == DOCKER_HUB else registry
    return {
        "metadata": {"name": name, "labels": metadata_keys.base_labels(_ROLE)},
        "type": "kubernetes.io/dockerconfigjson",
        "stringData": {".dockerconfigjson": json.dumps({"auths": {server: {"auth": auth}}})},
    }
