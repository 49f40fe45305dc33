"""The three kinds of Pod, as pure functions: a sandbox, a porter that copies a disk, and an image's probe."""

import hashlib
import json
import math
import secrets
from dataclasses import asdict

from sandlot.agent import handshake
from sandlot.backends.kubernetes.disk import Disk
from sandlot.cluster import claims, names
from sandlot.cluster.objects import PVC, Kind, Object, labels_of, name_of, uid_of
from sandlot.model.sandbox import Limits
from sandlot.settings.pods import PodSettings
from sandlot.settings.schema import Settings

HELPER = "helper"  # the role of porters and probes
BOOT = "sandlot/boot"  # tells one start from the next: a label on a Pod, and an annotation on its PVC
CLAIM = "sandlot/claim"  # a label on a porter
LIMITS = "sandlot/limits"  # an annotation on a sandbox's Pod
MAKE = "sandlot/make"  # another: a digest of the settings that it was made under
TOKEN = "token"
HELPER_LIFE = 6 * 3600  # seconds, for one whose server has died

KIT = "/.sandlot/kit"
_PACKED_KIT = "/kit"  # in its image
_STATE = "/.sandlot/state"
_DISK = "/.sandlot/disk"
_POLICY_PATIENCE = 10  # seconds for a CNI to put a new Pod's policy in force
_HELPER_LIMITS = Limits(cpu=1, memory_mb=256, max_processes=0)

# What sudo and package managers need. With no NET_RAW, a sandbox cannot forge packets.
_CAPABILITIES = [
    *("AUDIT_WRITE", "CHOWN", "DAC_OVERRIDE", "FOWNER", "FSETID", "KILL"),
    *("NET_BIND_SERVICE", "SETFCAP", "SETGID", "SETPCAP", "SETUID", "SYS_CHROOT"),
]

# Any user may ping, with no raw socket. Both Pod Security Standards allow this sysctl.
_PING = {"name": "net.ipv4.ping_group_range", "value": "0 65535"}

# Settings that make no difference to a Pod once it runs
_NOT_OF_THE_MAKE = {
    *("pod_base_image", "pod_templates", "pod_pull_policy", "pod_snapshot_class"),
    *("pod_start_timeout", "pod_schedule_timeout", "pod_witness_port"),
}

Witness = tuple[str, int] | None  # an address that a new Pod must fail to reach


def interpreter(kit: str) -> list[str]:
    loader = f"{kit}/lib/ld.so", "--inhibit-cache", "--library-path", f"{kit}/lib"
    return [*loader, f"{kit}/bin/python", "-I", "-S", "-B", "-X", "utf8"]


def boot_of(pod: Object) -> str:
    return labels_of(pod).get(BOOT, "")


def make(settings: Settings) -> str:
    facts = {name: getattr(settings, name) for name in PodSettings.model_fields.keys() - _NOT_OF_THE_MAKE}
    return hashlib.sha256(json.dumps(facts, sort_keys=True).encode()).hexdigest()[:32]


def companion(pod_boot: str, subject: str) -> str:
    """The name of something that goes with one Pod."""
    return f"sandlot-{subject}-{pod_boot}"


def owned_by(kind: Kind, owner: Object) -> list[Object]:
    return [{"apiVersion": kind.api_version, "kind": kind.name, "name": name_of(owner), "uid": uid_of(owner)}]


def sandbox(settings: Settings, claim: Object, disk: Disk, limits: Limits, witness: Witness) -> Object:
    machine, pod = claims.machine_of(claim), _Pod(settings, limits)
    # The operator named the image, or a probe has shown the tenant's right to it. But a tag may have moved.
    policy = settings.pod_pull_policy if disk.floats else "IfNotPresent"
    whole, kit = _mount("disk", _DISK), _mount("kit", KIT, readOnly=True)
    first = [pod.unloader(witness, machine)]
    if not disk.seeded:  # apart from the sandbox, in which the mounts hide what the image has there
        order: Object = {"disk": _DISK, "kept": disk.kept}
        first.append(pod.container("seed", disk.reference, policy, "arrival.seed", order, [kit, whole]))
    places = {f"tree/{name}": path for name, path in disk.kept.items()} | {f"state/{machine}": _STATE}
    mounts = [kit, *(_mount("disk", path, subPath=part) for part, path in places.items())]
    mounts.append(_mount("shm", "/dev/shm"))
    order = {"kept": disk.kept, "disk_bytes": disk.size_mb << 20}
    main = pod.agent(disk.reference, policy, "pod.run", order, mounts)
    manifest = pod.manifest(name_of(claim), claims.ROLE, first, main, claim, [disk.pull_secret])
    shm = {"medium": "Memory", "sizeLimit": f"{limits.shm_size_mb}Mi"}
    manifest["spec"]["volumes"].append({"name": "shm", "emptyDir": shm})
    manifest["spec"]["securityContext"]["sysctls"] = [_PING]
    # A replica of an earlier release refuses a limit that it does not know.
    given = {name: value for name, value in asdict(limits).items() if value is not None}
    manifest["metadata"]["annotations"] = {LIMITS: json.dumps(given), MAKE: make(settings)}
    return manifest


def porter(settings: Settings, claim: Object) -> Object:
    pod = _Pod(settings, _HELPER_LIMITS)
    assert settings.pod_kit_image
    mounts = [_mount("disk", _DISK)]
    main = pod.agent(
        settings.pod_kit_image, "IfNotPresent", "porter.run", {"disk": _DISK}, mounts, _PACKED_KIT
    )
    main["securityContext"]["readOnlyRootFilesystem"] = True
    manifest = pod.manifest(companion(pod.boot, "porter"), HELPER, [], main, claim, [])
    label = {CLAIM: names.label_value(name_of(claim))}
    manifest["metadata"]["labels"] |= label
    # Porters of one claim go to one node, since only one can have it mounted.
    together = {"labelSelector": {"matchLabels": label}, "topologyKey": "kubernetes.io/hostname"}
    manifest["spec"]["affinity"] = {
        "podAffinity": {"requiredDuringSchedulingIgnoredDuringExecution": [together]}
    }
    return manifest


def probe(settings: Settings, reference: str, witness: Witness, *, login: bool) -> Object:
    """The agent as the image's own user, in the image's own directory, so that it can say what those are."""
    pod = _Pod(settings, _HELPER_LIMITS)
    mounts = [_mount("kit", KIT, readOnly=True)]
    main = pod.agent(reference, settings.pod_pull_policy, "pod.run", {"kept": {}, "disk_bytes": 0}, mounts)
    del main["workingDir"]
    if settings.pod_security == "baseline":
        main["securityContext"] = _security(as_root=False)
    pull_secrets = [companion(pod.boot, "login")] if login else []
    return pod.manifest(
        companion(pod.boot, "probe"), HELPER, [pod.unloader(witness)], main, None, pull_secrets
    )


class _Pod:
    def __init__(self, settings: Settings, limits: Limits) -> None:
        self.boot = secrets.token_hex(12)
        self._settings = settings
        self._limits = limits

    def unloader(self, witness: Witness, machine: str | None = None) -> Object:
        order = {
            "kit": _PACKED_KIT,
            "target": KIT,
            "disk": machine and _DISK,
            "machine": machine,
            "witness": witness,
            "patience": _POLICY_PATIENCE,
            "open_code": claims.NOT_ENFORCED,
        }
        mounts = [_mount("kit", KIT), *([_mount("disk", _DISK)] if machine else [])]
        image = self._settings.pod_kit_image
        assert image
        return self.container("kit", image, "IfNotPresent", "arrival.unload", order, mounts, _PACKED_KIT)

    def agent(
        self, image: str, policy: str, program: str, order: Object, mounts: list[Object], kit: str = KIT
    ) -> Object:
        order = order | {"port": handshake.PORT, "state": _STATE, "grace": self._settings.stop_grace}
        container = self.container(claims.CONTAINER, image, policy, program, order, mounts, kit)
        source = {"secretKeyRef": {"name": companion(self.boot, TOKEN), "key": TOKEN}}
        container["env"].append({"name": "SANDLOT_TOKEN", "valueFrom": source})
        return container

    def container(
        self,
        name: str,
        image: str,
        policy: str,
        program: str,
        order: Object,
        mounts: list[Object],
        kit: str = KIT,
    ) -> Object:
        module = program.partition(".")[0]
        # The kubelet would put a variable's value in place of $(NAME).
        text = json.dumps(order, separators=(",", ":")).replace("$", r"\u0024")
        return {
            "name": name,
            "image": image,
            "imagePullPolicy": policy,
            "command": [*interpreter(kit), "-c", f"from sandlot.agent import {module}; {program}()"],
            "workingDir": "/",
            "env": [{"name": "SANDLOT_ORDER", "value": text}],
            "resources": self._resources(),
            "securityContext": _security(as_root=self._settings.pod_security == "baseline"),
            "volumeMounts": mounts,
            "terminationMessagePolicy": "FallbackToLogsOnError",
        }

    def manifest(
        self, name: str, role: str, first: list[Object], main: Object, claim: Object | None, logins: list[str]
    ) -> Object:
        settings = self._settings
        volumes: list[Object] = [{"name": "kit", "emptyDir": {}}] if first else []
        metadata: Object = {"name": name, "labels": names.labels(role) | {BOOT: self.boot}}
        if claim:
            volumes.append({"name": "disk", "persistentVolumeClaim": {"claimName": name_of(claim)}})
            metadata["ownerReferences"] = owned_by(PVC, claim)
        security: Object = {"seccompProfile": {"type": "RuntimeDefault"}}
        if settings.pod_security == "restricted":
            security |= dict.fromkeys(("runAsUser", "runAsGroup", "fsGroup"), settings.pod_user)
            # Otherwise each start would open every file, private keys too, to the group.
            security |= {"runAsNonRoot": True, "fsGroupChangePolicy": "OnRootMismatch"}
        optional = {
            "initContainers": first,
            "runtimeClassName": settings.pod_runtime_class,
            "nodeSelector": pairs(settings.pod_node_selector),
            "tolerations": list(map(_toleration, settings.pod_tolerations)),
            "imagePullSecrets": [{"name": each} for each in (*logins, *settings.pod_pull_secrets) if each],
            "dnsPolicy": settings.pod_dns and "None",
            "dnsConfig": settings.pod_dns and {"nameservers": list(settings.pod_dns)},
            "activeDeadlineSeconds": role == HELPER and HELPER_LIFE,
        }
        spec = {
            "hostname": "sandbox",
            "restartPolicy": "Never",
            "automountServiceAccountToken": False,
            "enableServiceLinks": False,
            "terminationGracePeriodSeconds": math.ceil(settings.stop_grace) + 2,
            "securityContext": security,
            "containers": [main],
            "volumes": volumes,
            **{key: value for key, value in optional.items() if value},
        }
        return {"apiVersion": "v1", "kind": "Pod", "metadata": metadata, "spec": spec}

    def _resources(self) -> Object:
        def amounts(cpu: float, memory_mb: float, storage_mb: float) -> Object:
            return {
                "cpu": f"{math.ceil(cpu * 1000)}m",
                "memory": f"{math.ceil(memory_mb)}Mi",
                "ephemeral-storage": f"{math.ceil(storage_mb)}Mi",
            }

        settings, cpu, memory = self._settings, self._limits.cpu, self._limits.memory_mb
        storage = settings.pod_ephemeral_gb * 1024
        cpu_share, memory_share = (
            settings.pod_cpu_request_percent / 100,
            settings.pod_memory_request_percent / 100,
        )
        return {
            "limits": amounts(cpu, memory, storage),
            "requests": amounts(cpu * cpu_share, memory * memory_share, min(storage, 64)),
        }


def pairs(texts: tuple[str, ...]) -> dict[str, str]:
    return dict(text.partition("=")[::2] for text in texts)


def _security(*, as_root: bool) -> Object:
    if as_root:
        return {"runAsUser": 0, "runAsGroup": 0, "capabilities": {"drop": ["ALL"], "add": _CAPABILITIES}}
    return {"allowPrivilegeEscalation": False, "capabilities": {"drop": ["ALL"]}}


def _mount(volume: str, path: str, **options: object) -> Object:
    return {"name": volume, "mountPath": path, **options}


def _toleration(text: str) -> Object:
    match, _, effect = text.partition(":")
    key, _, value = match.partition("=")
    toleration = {"key": key, "operator": "Equal" if value else "Exists", "value": value, "effect": effect}
    return {name: each for name, each in toleration.items() if each}
