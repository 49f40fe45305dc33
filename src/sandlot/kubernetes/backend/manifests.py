"""Builds the manifests for sandbox, data mover and image probe Pods."""

import hashlib
import json
import math
import secrets
from dataclasses import asdict

from sandlot.agent import handshake
from sandlot.kubernetes.backend.disk import Disk
from sandlot.kubernetes.client import claims, metadata_keys
from sandlot.kubernetes.client.objects import PVC, Kind, Object, labels_of, name_of, uid_of
from sandlot.model.sandbox import Limits
from sandlot.settings.pods import PodSettings
from sandlot.settings.schema import Settings

HELPER_ROLE = "helper"  # the role of data movers and image probes
BOOT_ID = "sandlot/boot"  # identifies one start: a label on a Pod, and an annotation on its PVC
CLAIM_LABEL = "sandlot/claim"  # a label on a data mover
LIMITS_ANNOTATION = "sandlot/limits"  # an annotation on a sandbox's Pod
SETTINGS_HASH = "sandlot/make"  # an annotation: a hash of the settings that the Pod was created with
TOKEN = "token"
HELPER_TTL = 6 * 3600  # seconds until a helper Pod of a crashed replica is deleted

KIT_PATH = "/.sandlot/kit"
_KIT_IMAGE_PATH = "/kit"  # the kit's path in the kit image
_STATE_PATH = "/.sandlot/state"
_DISK_PATH = "/.sandlot/disk"
_POLICY_TIMEOUT = 10  # seconds for the CNI to enforce a new Pod's NetworkPolicy
_HELPER_LIMITS = Limits(cpu=1, memory_mb=256, max_processes=0)

# What sudo and package managers need. With no NET_RAW, a sandbox cannot forge packets.
_CAPABILITIES = [
    *("AUDIT_WRITE", "CHOWN", "DAC_OVERRIDE", "FOWNER", "FSETID", "KILL"),
    *("NET_BIND_SERVICE", "SETFCAP", "SETGID", "SETPCAP", "SETUID", "SYS_CHROOT"),
]

# Any user may ping, with no raw socket. Both Pod Security Standards allow this sysctl.
_PING_SYSCTL = {"name": "net.ipv4.ping_group_range", "value": "0 65535"}

# Settings that do not affect a running Pod
_UNHASHED_SETTINGS = {
    *("pod_base_image", "pod_templates", "pod_pull_policy", "pod_snapshot_class"),
    *("pod_start_timeout", "pod_schedule_timeout", "pod_witness_port"),
}

# The names that these agent modules have in older kit images. An operator can pin pod_kit_image, and a node
# keeps its cached image if a tag is reused. deploy/images/kit.py handles the opposite case.
_OLD_AGENT_MODULES = {"init_containers": "arrival", "data_mover": "porter"}

ProbeAddress = tuple[str, int] | None  # an address that a new Pod must fail to reach


def python_command(kit: str) -> list[str]:
    loader = f"{kit}/lib/ld.so", "--inhibit-cache", "--library-path", f"{kit}/lib"
    return [*loader, f"{kit}/bin/python", "-I", "-S", "-B", "-X", "utf8"]


def entry_point_code(program: str) -> str:
    """The Python code that calls `module.function` of the agent, in a current or an older kit."""
    module = program.partition(".")[0]
    statement = f"from sandlot.agent import {module}"
    if old_name := _OLD_AGENT_MODULES.get(module):
        statement = f"try: {statement}\nexcept ImportError: from sandlot.agent import {old_name} as {module}"
    return f"{statement}\n{program}()"


def boot_id_of(pod: Object) -> str:
    return labels_of(pod).get(BOOT_ID, "")


def hash_settings(settings: Settings) -> str:
    values = {name: getattr(settings, name) for name in PodSettings.model_fields.keys() - _UNHASHED_SETTINGS}
    return hashlib.sha256(json.dumps(values, sort_keys=True).encode()).hexdigest()[:32]


def dependent_name(boot_id: str, subject: str) -> str:
    """Return the name of an object that belongs to one Pod."""
    return f"sandlot-{subject}-{boot_id}"


def owner_references(kind: Kind, owner: Object) -> list[Object]:
    return [{"apiVersion": kind.api_version, "kind": kind.name, "name": name_of(owner), "uid": uid_of(owner)}]


def sandbox_pod(
    settings: Settings, claim: Object, disk: Disk, limits: Limits, probe_address: ProbeAddress
) -> Object:
    machine, pod = claims.machine_of(claim), _PodBuilder(settings, limits)
    # The operator chose the image, or a probe proved that the tenant can pull it. But a tag may have moved.
    policy = settings.pod_pull_policy if disk.has_mutable_tag else "IfNotPresent"
    disk_mount, kit = _volume_mount("disk", _DISK_PATH), _volume_mount("kit", KIT_PATH, readOnly=True)
    init_containers = [pod.kit_init_container(probe_address, machine)]
    if not disk.seeded:  # a separate container, because the sandbox's mounts hide the image's files
        config: Object = {"disk": _DISK_PATH, "kept": disk.persistent_dirs}
        init_containers.append(
            pod.container("seed", disk.reference, policy, "init_containers.seed", config, [kit, disk_mount])
        )
    sub_paths = {f"tree/{name}": path for name, path in disk.persistent_dirs.items()} | {
        f"state/{machine}": _STATE_PATH
    }
    mounts = [kit, *(_volume_mount("disk", path, subPath=part) for part, path in sub_paths.items())]
    mounts.append(_volume_mount("shm", "/dev/shm"))
    config = {"kept": disk.persistent_dirs, "disk_bytes": disk.size_mb << 20}
    main = pod.agent_container(disk.reference, policy, "pod.run", config, mounts)
    manifest = pod.manifest(name_of(claim), claims.ROLE, init_containers, main, claim, [disk.pull_secret])
    shm = {"medium": "Memory", "sizeLimit": f"{limits.shm_size_mb}Mi"}
    manifest["spec"]["volumes"].append({"name": "shm", "emptyDir": shm})
    manifest["spec"]["securityContext"]["sysctls"] = [_PING_SYSCTL]
    # A replica of an earlier release refuses a limit that it does not know.
    set_limits = {name: value for name, value in asdict(limits).items() if value is not None}
    manifest["metadata"]["annotations"] = {
        LIMITS_ANNOTATION: json.dumps(set_limits),
        SETTINGS_HASH: hash_settings(settings),
    }
    return manifest


def data_mover_pod(settings: Settings, claim: Object) -> Object:
    pod = _PodBuilder(settings, _HELPER_LIMITS)
    assert settings.pod_kit_image
    mounts = [_volume_mount("disk", _DISK_PATH)]
    main = pod.agent_container(
        settings.pod_kit_image,
        "IfNotPresent",
        "data_mover.run",
        {"disk": _DISK_PATH},
        mounts,
        _KIT_IMAGE_PATH,
    )
    main["securityContext"]["readOnlyRootFilesystem"] = True
    manifest = pod.manifest(dependent_name(pod.boot_id, "porter"), HELPER_ROLE, [], main, claim, [])
    label = {CLAIM_LABEL: metadata_keys.label_value(name_of(claim))}
    manifest["metadata"]["labels"] |= label
    # Data movers of one PVC must share a node, because only one node can mount it.
    same_node = {"labelSelector": {"matchLabels": label}, "topologyKey": "kubernetes.io/hostname"}
    manifest["spec"]["affinity"] = {
        "podAffinity": {"requiredDuringSchedulingIgnoredDuringExecution": [same_node]}
    }
    return manifest


def image_probe_pod(
    settings: Settings, reference: str, probe_address: ProbeAddress, *, login: bool
) -> Object:
    """A Pod that runs the agent with the image's user and working directory, in order to report them."""
    pod = _PodBuilder(settings, _HELPER_LIMITS)
    mounts = [_volume_mount("kit", KIT_PATH, readOnly=True)]
    main = pod.agent_container(
        reference, settings.pod_pull_policy, "pod.run", {"kept": {}, "disk_bytes": 0}, mounts
    )
    del main["workingDir"]
    if settings.pod_security == "baseline":
        main["securityContext"] = _security_context(as_root=False)
    pull_secrets = [dependent_name(pod.boot_id, "login")] if login else []
    return pod.manifest(
        dependent_name(pod.boot_id, "probe"),
        HELPER_ROLE,
        [pod.kit_init_container(probe_address)],
        main,
        None,
        pull_secrets,
    )


class _PodBuilder:
    def __init__(self, settings: Settings, limits: Limits) -> None:
        self.boot_id = secrets.token_hex(12)
        self._settings = settings
        self._limits = limits

    def kit_init_container(self, probe_address: ProbeAddress, machine: str | None = None) -> Object:
        config = {
            "kit": _KIT_IMAGE_PATH,
            "target": KIT_PATH,
            "disk": machine and _DISK_PATH,
            "machine": machine,
            "witness": probe_address,
            "patience": _POLICY_TIMEOUT,
            "open_code": claims.NOT_ENFORCED_EXIT_CODE,
        }
        mounts = [_volume_mount("kit", KIT_PATH), *([_volume_mount("disk", _DISK_PATH)] if machine else [])]
        image = self._settings.pod_kit_image
        assert image
        return self.container(
            "kit", image, "IfNotPresent", "init_containers.unload", config, mounts, _KIT_IMAGE_PATH
        )

    def agent_container(
        self, image: str, policy: str, program: str, config: Object, mounts: list[Object], kit: str = KIT_PATH
    ) -> Object:
        config = config | {"port": handshake.PORT, "state": _STATE_PATH, "grace": self._settings.stop_grace}
        container = self.container(claims.CONTAINER, image, policy, program, config, mounts, kit)
        source = {"secretKeyRef": {"name": dependent_name(self.boot_id, TOKEN), "key": TOKEN}}
        container["env"].append({"name": "SANDLOT_TOKEN", "valueFrom": source})
        return container

    def container(
        self,
        name: str,
        image: str,
        policy: str,
        program: str,
        config: Object,
        mounts: list[Object],
        kit: str = KIT_PATH,
    ) -> Object:
        # Escape "$", or the kubelet would expand $(NAME).
        text = json.dumps(config, separators=(",", ":")).replace("$", r"\u0024")
        return {
            "name": name,
            "image": image,
            "imagePullPolicy": policy,
            "command": [*python_command(kit), "-c", entry_point_code(program)],
            "workingDir": "/",
            "env": [{"name": "SANDLOT_ORDER", "value": text}],
            "resources": self._resources(),
            "securityContext": _security_context(as_root=self._settings.pod_security == "baseline"),
            "volumeMounts": mounts,
            "terminationMessagePolicy": "FallbackToLogsOnError",
        }

    def manifest(
        self,
        name: str,
        role: str,
        init_containers: list[Object],
        main: Object,
        claim: Object | None,
        pull_secrets: list[str],
    ) -> Object:
        settings = self._settings
        volumes: list[Object] = [{"name": "kit", "emptyDir": {}}] if init_containers else []
        metadata: Object = {"name": name, "labels": metadata_keys.base_labels(role) | {BOOT_ID: self.boot_id}}
        if claim:
            volumes.append({"name": "disk", "persistentVolumeClaim": {"claimName": name_of(claim)}})
            metadata["ownerReferences"] = owner_references(PVC, claim)
        security: Object = {"seccompProfile": {"type": "RuntimeDefault"}}
        if settings.pod_security == "restricted":
            security |= dict.fromkeys(("runAsUser", "runAsGroup", "fsGroup"), settings.pod_user)
            # Otherwise each start would make every file, including private keys, accessible to the group.
            security |= {"runAsNonRoot": True, "fsGroupChangePolicy": "OnRootMismatch"}
        optional = {
            "initContainers": init_containers,
            "runtimeClassName": settings.pod_runtime_class,
            "nodeSelector": parse_pairs(settings.pod_node_selector),
            "tolerations": list(map(_parse_toleration, settings.pod_tolerations)),
            "imagePullSecrets": [
                {"name": each} for each in (*pull_secrets, *settings.pod_pull_secrets) if each
            ],
            "dnsPolicy": settings.pod_dns and "None",
            "dnsConfig": settings.pod_dns and {"nameservers": list(settings.pod_dns)},
            "activeDeadlineSeconds": role == HELPER_ROLE and HELPER_TTL,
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


def parse_pairs(texts: tuple[str, ...]) -> dict[str, str]:
    return dict(text.partition("=")[::2] for text in texts)


def _security_context(*, as_root: bool) -> Object:
    if as_root:
        return {"runAsUser": 0, "runAsGroup": 0, "capabilities": {"drop": ["ALL"], "add": _CAPABILITIES}}
    return {"allowPrivilegeEscalation": False, "capabilities": {"drop": ["ALL"]}}


def _volume_mount(volume: str, path: str, **options: object) -> Object:
    return {"name": volume, "mountPath": path, **options}


def _parse_toleration(text: str) -> Object:
    match, _, effect = text.partition(":")
    key, _, value = match.partition("=")
    toleration = {"key": key, "operator": "Equal" if value else "Exists", "value": value, "effect": effect}
    return {name: each for name, each in toleration.items() if each}
