"""Pod manifests. Kubernetes 1.20 has no Pod Security admission, so the standards are checked here."""

import json
import re

import pytest
from pydantic import ValidationError

from sandlot.backends.interface import Capability
from sandlot.kubernetes.backend import disk, images, manifests
from sandlot.kubernetes.backend.backend import capabilities
from sandlot.kubernetes.client import claims
from sandlot.model.sandbox import Image
from tests.cluster.pods.support import LIMITS, settings_for
from tests.support.packages import ROOT

BASELINE_CAPABILITIES = {
    *("AUDIT_WRITE", "CHOWN", "DAC_OVERRIDE", "FOWNER", "FSETID", "KILL", "MKNOD", "NET_BIND_SERVICE"),
    *("SETFCAP", "SETGID", "SETPCAP", "SETUID", "SYS_CHROOT"),
}
# Fields that baseline limits or forbids. No Pod of ours has any of them.
BASELINE_FIELDS = {
    *("hostProcess", "hostNetwork", "hostPID", "hostIPC", "privileged", "hostPath", "hostPort", "host"),
    *("appArmorProfile", "seLinuxOptions", "procMount"),
}
SAFE_SYSCTLS = {"net.ipv4.ping_group_range"}
RESTRICTED_VOLUMES = {
    *(
        "configMap",
        "csi",
        "downwardAPI",
        "emptyDir",
        "ephemeral",
        "persistentVolumeClaim",
        "projected",
        "secret",
    )
}


def every_pod(settings, workdir="/app"):
    claim = claims.manifest("machine", 64, settings)
    claim["metadata"]["uid"] = "5f1c9a52-0000-4000-8000-000000000000"
    held = disk.Disk.from_image(Image("example.com/image:1", workdir=workdir), 64)
    return [
        manifests.sandbox_pod(settings, claim, held, LIMITS, ("127.0.0.1", 9)),
        manifests.data_mover_pod(settings, claim),
        manifests.image_probe_pod(settings, "example.com/image:1", None, login=True),
    ]


def containers(pod):
    return [*pod["spec"].get("initContainers", ()), *pod["spec"]["containers"]]


def test_shm_is_a_volume_in_memory_and_an_unset_size_is_not_recorded():
    pod = every_pod(settings_for())[0]
    volume = {"medium": "Memory", "sizeLimit": f"{LIMITS.shm_size_mb}Mi"}
    assert {"name": "shm", "emptyDir": volume} in pod["spec"]["volumes"]
    assert {"name": "shm", "mountPath": "/dev/shm"} in pod["spec"]["containers"][0]["volumeMounts"]
    assert "shm_mb" not in pod["metadata"]["annotations"][manifests.LIMITS_ANNOTATION]


@pytest.mark.parametrize("level", ["baseline", "restricted"])
def test_every_pod_meets_the_standard(level):
    for pod in every_pod(settings_for(pod_security=level)):
        spec = pod["spec"]
        assert not BASELINE_FIELDS & set(re.findall(r'"(\w+)":', json.dumps(pod)))
        assert (spec["automountServiceAccountToken"], spec["enableServiceLinks"]) == (False, False)
        assert {it["name"] for it in spec["securityContext"].get("sysctls", ())} <= SAFE_SYSCTLS
        assert all(volume.keys() - {"name"} <= RESTRICTED_VOLUMES for volume in spec["volumes"])
        for container in containers(pod):
            context = spec["securityContext"] | container["securityContext"]
            added = set(context["capabilities"].get("add", ()))
            assert (context["seccompProfile"]["type"], context["capabilities"]["drop"]) == (
                "RuntimeDefault",
                ["ALL"],
            )
            assert added <= BASELINE_CAPABILITIES
            assert container["resources"]["limits"].keys() == {"cpu", "memory", "ephemeral-storage"}
            if level == "restricted":
                assert (context["allowPrivilegeEscalation"], context["runAsNonRoot"]) == (False, True)
                assert (context["runAsUser"], added) == (1000, set())


def test_placement_settings_reach_every_pod():
    settings = settings_for(
        pod_runtime_class="gvisor",
        pod_storage_class="fast",
        pod_node_selector="kubernetes.io/arch=amd64, pool=",
        pod_tolerations="spot dedicated=sandboxes:NoSchedule",
        pod_pull_secrets="shared",
        pod_dns="192.0.2.53",
    )
    assert claims.manifest("machine", 64, settings)["spec"]["storageClassName"] == "fast"
    for spec in (pod["spec"] for pod in every_pod(settings)):
        assert spec["runtimeClassName"] == "gvisor"
        assert spec["nodeSelector"] == {"kubernetes.io/arch": "amd64", "pool": ""}
        assert spec["tolerations"] == [
            {"key": "spot", "operator": "Exists"},
            {"key": "dedicated", "operator": "Equal", "value": "sandboxes", "effect": "NoSchedule"},
        ]
        assert spec["imagePullSecrets"][-1] == {"name": "shared"}
        assert (spec["dnsPolicy"], spec["dnsConfig"]) == ("None", {"nameservers": ["192.0.2.53"]})


@pytest.mark.parametrize(
    ("name", "value"),
    [
        ("pod_node_selector", "amd64"),
        ("pod_tolerations", "spot:Never"),
        ("pod_runtime_class", "gVisor"),
        ("pod_kit_image", "https://example.com/kit"),
        ("pod_templates", "codex"),
        ("pod_dns", "dns.example.com"),
        ("pod_replica_ranges", "10.0.0.1/8"),
        ("pod_replica_labels", ""),
        ("pod_user", "0"),
    ],
)
def test_bad_setting_is_refused(name, value):
    with pytest.raises(ValidationError, match=name):
        settings_for(**{name: value})


def test_kubelet_finds_no_variable_in_a_directorys_name():
    config = containers(every_pod(settings_for(), "/$(SANDLOT_TOKEN)")[0])[-1]["env"][0]["value"]
    assert ("$" in config, json.loads(config)["kept"]["workdir"]) == (False, "/$(SANDLOT_TOKEN)")


@pytest.mark.parametrize(
    ("workdir", "path", "kept"),
    [
        ("/", "/home/sandbox", True),
        ("/", "/root/workspace", True),
        ("/", "/workspace2", False),
        ("/", "/workspace/../etc", False),
        ("/app/", "/app/src", True),
        ("/proc/1", "/proc/1", False),
    ],
)
def test_what_a_disk_keeps(workdir, path, kept):
    assert disk.persists_path(Image("any", workdir=workdir), path) is kept


@pytest.mark.parametrize(
    ("workdir", "home", "further"),
    [
        ("/app", "/var/lib/postgresql", {"/app", "/var/lib/postgresql"}),
        ("/opt/src", "/opt/src/", {"/opt/src"}),
        ("/opt", "/opt/src", {"/opt"}),
        ("/var/jenkins/work", "/var/jenkins", {"/var/jenkins"}),
        ("/workspace", "/home/user", set()),
        ("/", "/", set()),
        ("/app", "/dev/shm", {"/app"}),
    ],
)
def test_home_is_kept_and_no_kept_directory_lies_in_another(workdir, home, further):
    held = disk.Disk.from_image(Image("any", workdir=workdir, home=home), 64)
    usual = disk.Disk.from_image(Image("any"), 64).persistent_dirs.values()
    assert sorted(held.persistent_dirs.values()) == sorted([*usual, *further])


def test_image_is_pinned_under_the_name_that_was_asked_for():
    digest = f"sha256:{'a' * 64}"
    assert images.pin_reference("python:3", f"python@{digest}") == f"docker.io/library/python@{digest}"
    for other in "example.com/library/python", "docker.io/acme/python", "Not A Name":
        assert images.pin_reference("python:3", f"{other}@{digest}") == "python:3"
    assert images.pin_reference("python:3", digest) == digest
    assert images.pin_reference(f"python@{digest}", f"python@sha256:{'b' * 64}") == f"python@{digest}"


def test_table_of_capabilities_is_true_of_pods():
    page = (
        (ROOT / "docs/concepts/backends.md").read_text().partition("## Capabilities")[2].partition("\n## ")[0]
    )
    cells = dict(re.findall(r"^\| `(\w+)`.*\| ([^|]+) \|$", page, re.MULTILINE))
    assert cells.keys() == set(Capability)
    assert {name for name, cell in cells.items() if cell.startswith("Yes")} == capabilities(settings_for())
