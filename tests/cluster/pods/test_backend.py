"""The backend against a real API server. Each test sets the status of its Pods."""

import asyncio
import base64
import json
from dataclasses import replace

import pytest

from sandlot.backends.images import RemoteImage
from sandlot.backends.interface import MachineStatus
from sandlot.kubernetes.backend import images, network_policies
from sandlot.kubernetes.client import claims, metadata_keys
from sandlot.kubernetes.client.objects import POD
from sandlot.model.errors import (
    NotFound,
    NotRunning,
    SandboxFault,
    SandlotError,
    SetupError,
    StepFailed,
    Unsupported,
)
from sandlot.model.images import ImageReference, Login, Progress
from sandlot.model.network import Policy
from sandlot.model.sandbox import Spec, State, Tier
from tests.cluster.pods.kubelet import DIGEST, Kubelet, container
from tests.cluster.pods.support import LIMITS, open_backend, run, settings_for
from tests.cluster.pods.test_manifests import every_pod
from tests.support.waiting import eventually, until

SNAPSHOT_CRD = {
    "kind": "CustomResourceDefinition",
    "metadata": {
        "name": "volumesnapshots.snapshot.storage.k8s.io",
        "annotations": {"api-approved.kubernetes.io": "unapproved, for a test"},
    },
    "spec": {
        "group": "snapshot.storage.k8s.io",
        "scope": "Namespaced",
        "names": {"kind": "VolumeSnapshot", "plural": "volumesnapshots"},
        "versions": [{"name": "v1", "served": True, "storage": True, "subresources": {"status": {}}}],
    },
}


def object_schema(*required, **fields):
    """Unknown fields are dropped, as by the real definition."""
    properties = {name: {"type": it} if isinstance(it, str) else it for name, it in fields.items()}
    return {"type": "object", "required": list(required), "properties": properties}


SNAPSHOT_CRD["spec"]["versions"][0]["schema"] = {
    "openAPIV3Schema": object_schema(
        "spec",
        spec=object_schema(
            "source",
            source=object_schema(persistentVolumeClaimName="string"),
            volumeSnapshotClassName="string",
        ),
        status=object_schema(
            creationTime="string", readyToUse="boolean", error=object_schema(message="string")
        ),
    )
}


@pytest.fixture
async def backend(private_space):
    async with open_backend(private_space) as backend:
        yield backend


@pytest.fixture
def kubelet(private_space, tmp_path):
    with Kubelet(private_space, tmp_path) as kubelet:
        yield kubelet


async def running(backend, kubelet):
    machine = await backend.made()
    return machine, (await kubelet.run(backend.start(machine, LIMITS)))[0]


def set_status(admin, kind, name, **status):
    admin.patch(kind, f"{name}/status", {"status": status})


@pytest.mark.parametrize("level", ["baseline", "restricted"])
def test_api_server_keeps_every_field_of_every_manifest(private_space, level):
    def within(sent, kept):
        if isinstance(sent, dict):
            return all(key in kept and within(value, kept[key]) for key, value in sent.items())
        return all(map(within, sent, kept)) if isinstance(sent, list) else True

    settings = settings_for(
        pod_security=level, pod_tolerations="a=b:NoExecute", pod_replica_ranges="10.0.0.0/8"
    )
    pods = [private_space.admin.create(pod) for pod in every_pod(settings)]
    assert within(every_pod(settings), pods)
    policy = network_policies.pod_policy(
        settings,
        pods[0],
        network_policies.egress_rules(settings, Policy(deny=("8.8.8.8",)), privileged=False),
    )
    assert private_space.admin.create(policy | {"kind": "NetworkPolicy"})["spec"] == policy["spec"]


async def test_start_applies_default_deny_pins_the_image_and_sets_owners(backend, kubelet):
    admin = kubelet.admin
    machine, pod = await running(backend, kubelet)
    await backend.connect(machine, Policy(), privileged=False)
    default_deny, claim = (
        admin.get("NetworkPolicy", network_policies.DEFAULT_DENY_NAME),
        admin.get("PersistentVolumeClaim", pod["metadata"]["name"]),
    )
    assert int(default_deny["metadata"]["resourceVersion"]) < int(pod["metadata"]["resourceVersion"])
    assert (default_deny["spec"]["policyTypes"], "egress" in default_deny["spec"]) == (
        ["Ingress", "Egress"],
        False,
    )
    [secret] = admin.list("Secret", labelSelector=metadata_keys.ROLE)
    [policy] = [
        each
        for each in admin.list("NetworkPolicy")
        if each["metadata"]["name"] != network_policies.DEFAULT_DENY_NAME
    ]
    for owned, owner in (pod, claim), (secret, pod), (policy, pod):
        assert owned["metadata"]["ownerReferences"][0]["uid"] == owner["metadata"]["uid"]
    assert base64.b64decode(secret["data"]["token"]).decode() not in json.dumps([pod, claim])

    await backend.stop(machine, 0)
    again, _ = await kubelet.run(backend.start(machine, LIMITS))
    assert [each["name"] for each in again["spec"]["initContainers"]] == ["kit"]
    assert again["spec"]["containers"][0]["image"].endswith(f"/base@{DIGEST}")
    assert (
        len({each["data"]["token"] for each in admin.list("Secret", labelSelector=metadata_keys.ROLE)}) == 2
    )
    assert not policy["spec"]["podSelector"]["matchLabels"].items() <= again["metadata"]["labels"].items()
    assert backend.exited.empty()


def unscheduled(message):
    return {
        "conditions": [
            {"type": "PodScheduled", "status": "False", "reason": "Unschedulable", "message": message}
        ]
    }


def ended(code, reason="Error", name="sandbox"):
    statuses = [container({"terminated": {"exitCode": code, "reason": reason}}, name)]
    return {
        "phase": "Failed",
        "containerStatuses" if name == "sandbox" else "initContainerStatuses": statuses,
    }


async def test_start_that_cannot_succeed_says_why_and_leaves_no_pod(private_space, kubelet):
    admin = kubelet.admin
    unpulled = {"waiting": {"reason": "ErrImagePull", "message": "manifest unknown"}}
    cases = [
        ("pull_failed", "manifest unknown", {"initContainerStatuses": [container(unpulled, "seed")]}),
        (
            "unschedulable",
            "Insufficient memory",
            unscheduled("0/3 nodes are available: 3 Insufficient memory."),
        ),
        ("pod_failed", "OutOfcpu", {"phase": "Failed", "reason": "OutOfcpu"}),
        ("network_not_enforced", "does not enforce", ended(claims.NOT_ENFORCED_EXIT_CODE, name="kit")),
        ("container_failed", "seed", ended(1, name="seed")),
        ("node_setup_failed", "no runtime for runsc", "FailedCreatePodSandBox"),
        ("claim_unbound", "no such class", "ProvisioningFailed"),
    ]
    async with open_backend(private_space, pod_schedule_timeout=2) as backend:
        for reason, words, status in cases:
            name = claims.claim_name(machine := await backend.made())
            if reason != "claim_unbound":
                set_status(admin, "PersistentVolumeClaim", name, phase="Bound")
            start, pod = asyncio.create_task(backend.start(machine, LIMITS)), await kubelet.next()
            if isinstance(status, str):
                subject = admin.get("PersistentVolumeClaim", name) if reason == "claim_unbound" else pod
                about = {key: subject["metadata"][key] for key in ("namespace", "name", "uid")}
                event = {"involvedObject": about, "type": "Warning", "reason": status, "message": words}
                admin.create({"kind": "Event", "metadata": {"name": name}, **event})
            else:
                kubelet.report(pod, status)
            with pytest.raises(StepFailed, match=words) as caught:
                await start
            assert (caught.value.code, admin.list("Pod")) == (reason, [])
        assert backend.exited.empty()


async def test_stop_waits_for_the_node_to_say_that_nothing_runs(backend, kubelet):
    admin = kubelet.admin
    machine, pod = await running(backend, kubelet)
    name = pod["metadata"]["name"]
    binding = {"metadata": {"name": name}, "target": {"name": "node"}}  # one with no node goes at once
    assert admin.http.post(admin.path("Pod", f"{name}/binding"), json=binding).is_success
    stop = asyncio.create_task(backend.stop(machine, 0))
    await backend.cluster.cache(POD).wait_for(name, lambda now: "deletionTimestamp" in now["metadata"])
    kubelet.report(pod, {"phase": "Failed", "reason": "Evicted"})  # with its container still running
    now = await backend.cluster.cache(POD).wait_for(name, claims.has_ended)
    assert (claims.all_containers_ended(now), stop.done()) == (False, False)
    assert claims.derive_state(admin.get("PersistentVolumeClaim", name), now) == (State.STOPPED, None)
    kubelet.report(pod, ended(0))
    await stop
    assert (admin.list("Pod"), backend.exited.empty()) == ([], True)


async def test_namespaces_quota_refuses_a_start_at_once(backend, kubelet):
    hard = {"pods": "0"}
    kubelet.admin.create({"kind": "ResourceQuota", "metadata": {"name": "full"}, "spec": {"hard": hard}})
    set_status(kubelet.admin, "ResourceQuota", "full", hard=hard, used=hard)
    machine = await backend.made()
    with pytest.raises(SandlotError, match="ResourceQuota") as caught:
        await backend.start(machine, LIMITS)
    assert caught.value.code == "cluster_quota"


@pytest.mark.parametrize(
    ("status", "reason"),
    [
        ({"phase": "Failed", "reason": "Evicted", "message": "low on ephemeral-storage"}, "evicted"),
        (ended(137, "OOMKilled"), "oom_killed"),
        (None, "pod_deleted"),
    ],
)
async def test_every_replica_sees_an_exit_and_its_cause(private_space, backend, kubelet, status, reason):
    machine, pod = await running(backend, kubelet)
    async with open_backend(private_space) as other:
        guest = other.guest(machine)
        kubelet.report(pod, status) if status else kubelet.admin.delete("Pod", pod["metadata"]["name"])
        for each in backend, other:
            assert await asyncio.wait_for(each.exited.get(), 60) == machine
            assert each.exit_reason(machine).reason == reason
            with pytest.raises(NotRunning):
                each.guest(machine)
        assert (guest.alive, await other.find(machine)) == (False, MachineStatus(State.STOPPED, spare=True))
        await other.stop(machine, 1)
        assert (other.exited.empty(), len(kubelet.admin.list("PersistentVolumeClaim"))) == (True, 1)


async def test_any_replica_serves_a_machine_and_reads_need_no_request(private_space, backend, kubelet):
    async with open_backend(private_space) as other:
        await other.cluster.cache(POD).close()  # so that it never sees the Pod
        machine, _ = await running(backend, kubelet)
        await eventually(lambda: knows(other, machine))
        assert await run(other.guest(machine), "echo there") == "there\n"
        await other.pause(machine)
        assert await backend.find(machine) == MachineStatus(State.PAUSED, spare=True)
        await backend.resume(machine)

        before = len(private_space.requests())
        assert (await other.usage(machine)).tasks == 1
        await other.images.collect_garbage(nothing)
        await run(other.guest(machine), "true")
        assert len(private_space.requests()) == before


async def nothing():
    return set()


async def knows(backend, machine):
    try:
        return backend.guest(machine)
    except NotRunning:
        return None


async def test_spare_is_ready_once_offered_and_a_claim_beats_a_discard(backend, kubelet):
    unstarted = await backend.made()
    machine, pod = await running(backend, kubelet)
    assert not any(spare.ready for spare in backend.spares())
    await backend.offer_spare(machine)
    assert {it.machine: (it.ready, it.limits) for it in backend.spares()} == {
        unstarted: (False, None),
        machine: (True, LIMITS),
    }
    name = pod["metadata"]["name"]
    kubelet.admin.patch(
        "PersistentVolumeClaim", name, {"metadata": {"labels": {metadata_keys.ID: "recorded"}}}
    )
    for each in machine, unstarted:
        await backend.discard_spare(each)
    assert (await backend.find(machine), await backend.find(unstarted)) == (
        MachineStatus(State.RUNNING, False),
        None,
    )
    await backend.delete(machine)  # which leaves the record to the store
    assert (kubelet.admin.list("Pod"), await backend.find(machine)) == ([], None)
    assert kubelet.admin.get("PersistentVolumeClaim", name)


async def test_pod_with_old_settings_is_not_ready_and_reports_its_isolation(private_space, backend, kubelet):
    machine, _ = await running(backend, kubelet)
    await backend.offer_spare(machine)
    for change, ready in [
        ({"pod_start_timeout": 5}, True),
        ({"pod_security": "restricted"}, False),
        ({"pod_runtime_class": "gvisor"}, False),
    ]:
        async with open_backend(private_space, **change) as later:
            assert [(it.ready, it.limits) for it in later.spares()] == [(ready, LIMITS)]
            assert later.get_isolation(machine, later.images.base) == "pod"

    runtime = {"apiVersion": "node.k8s.io/v1", "kind": "RuntimeClass", "metadata": {"name": "kata"}}
    classes = "/apis/node.k8s.io/v1/runtimeclasses"
    assert kubelet.admin.http.post(classes, json=runtime | {"handler": "kata"}).is_success
    try:
        async with open_backend(private_space, pod_runtime_class="kata") as later:
            await later.stop(machine, 0)
            assert later.get_isolation(machine, later.images.base) == "kata"  # as its next start will have
            await kubelet.run(later.start(machine, LIMITS))
        await backend.cluster.cache(POD).wait_for(
            claims.claim_name(machine), lambda now: now and "runtimeClassName" in now["spec"]
        )
        assert backend.get_isolation(machine, backend.images.base) == "kata"
    finally:
        kubelet.admin.http.delete(f"{classes}/kata")


async def test_image_with_no_workdir_works_on_its_disk_and_keeps_its_home(backend, kubelet, tmp_path):
    remote = RemoteImage(ImageReference.parse("example.com/plain:1"), None, False, None, ())
    (accounts := tmp_path / "passwd").write_text(f"root:x:0:0::{tmp_path}:/bin/sh\n")
    before = f"import os; assert not os.system('mount --bind {accounts} /etc/passwd')"  # in its own namespace
    _, stored = await kubelet.run(backend.images.pull(remote, 1, Progress()), before=before)
    assert (stored.image.workdir, stored.image.home) == ("/workspace", str(tmp_path))
    pod, _ = await kubelet.run(backend.start(await backend.made(stored.image), LIMITS))
    mounts = pod["spec"]["containers"][0]["volumeMounts"]
    assert {"/workspace", str(tmp_path)} <= {it["mountPath"] for it in mounts if it["name"] == "disk"}


@pytest.mark.parametrize(
    ("known_as", "version", "policy"),
    [("example.com/mine", f"@{DIGEST}", "IfNotPresent"), ("example.com/theirs", ":1", "Always")],
)
async def test_digest_is_taken_only_from_the_same_repository(backend, kubelet, known_as, version, policy):
    remote = RemoteImage(ImageReference.parse("example.com/mine:1"), None, False, None, ())
    _, stored = await kubelet.run(backend.images.pull(remote, 1, Progress()), known_as)
    pod, _ = await kubelet.run(backend.start(await backend.made(stored.image), LIMITS), known_as)
    [main] = pod["spec"]["containers"]
    assert stored.image.digest == DIGEST
    assert (main["image"], main["imagePullPolicy"]) == (f"example.com/mine{version}", policy)


async def test_newer_disk_is_refused(backend, kubelet):
    name = claims.claim_name(machine := await backend.made())
    kubelet.admin.patch("PersistentVolumeClaim", name, {"metadata": {"labels": {metadata_keys.FORMAT: "2"}}})
    with pytest.raises(SetupError, match="newer"):
        await backend.start(machine, LIMITS)


async def test_pull_secret_is_kept_while_its_image_is_in_use(backend, kubelet, monkeypatch):
    remote = RemoteImage(
        ImageReference.parse("example.com/private:1"), Login("ann", "pass:word"), False, None, ()
    )
    pod, stored = await kubelet.run(backend.images.pull(remote, 1, Progress()))
    image = stored.image
    assert (image.digest, image.reference) == (DIGEST, f"example.com/private@{DIGEST}")
    assert (pod["spec"]["containers"][0]["imagePullPolicy"], kubelet.admin.list("Pod")) == ("Always", [])
    for name in pod["spec"]["imagePullSecrets"][0]["name"], image.pull_secret:
        config = json.loads(base64.b64decode(kubelet.admin.get("Secret", name)["data"][".dockerconfigjson"]))
        assert base64.b64decode(config["auths"]["example.com"]["auth"]) == b"ann:pass:word"

    pod, _ = await kubelet.run(backend.start(machine := await backend.made(image), LIMITS))
    assert pod["spec"]["imagePullSecrets"] == [{"name": image.pull_secret}]
    monkeypatch.setattr(images, "_GRACE", -1)
    backend.images._holds.clear()
    await backend.images.collect_garbage(nothing)
    assert kubelet.admin.get("Secret", image.pull_secret)
    await backend.delete(machine)
    await backend.images.collect_garbage(nothing)
    assert not kubelet.admin.get("Secret", image.pull_secret)


async def test_what_a_pod_cannot_have_is_refused_by_name(private_space):
    async with open_backend(private_space) as backend:
        with pytest.raises(Unsupported, match="egress policy"):
            backend.check_policy(Policy(default="deny"))
        gvisor_image = replace(backend.images.base, runtime="gvisor")
        with pytest.raises(Unsupported, match="needs the runtime gvisor"):
            backend.check_spec(Spec("", gvisor_image, Tier.EPHEMERAL, 64, LIMITS, "user", "/", {}, {}, False))
        with pytest.raises(Unsupported, match="memory_high"):
            backend.check_limits(replace(LIMITS, memory_high_mb=1))
    with pytest.raises(SetupError, match="replica_address"):
        async with open_backend(private_space, pod_network_policy="required", replica_address="127.0.0.1"):
            pass


async def test_snapshots_by_csi(private_space, kubelet):
    admin = kubelet.admin
    with pytest.raises(SetupError, match="CRDs"):
        async with open_backend(private_space, pod_snapshot_class="csi"):
            pass
    admin.create(SNAPSHOT_CRD)
    try:
        until(lambda: admin.http.get(admin.path("VolumeSnapshot")).is_success)
        async with open_backend(private_space, pod_snapshot_class="csi", pod_schedule_timeout=2) as backend:
            await take_and_copy(backend, kubelet)
    finally:
        admin.delete("CustomResourceDefinition", SNAPSHOT_CRD["metadata"]["name"])


async def take_and_copy(backend, kubelet):
    admin = kubelet.admin
    machine, _ = await running(backend, kubelet)
    set_status(admin, "PersistentVolumeClaim", claims.claim_name(machine), phase="Bound")
    taking = asyncio.create_task(backend.snapshots.take(machine, "first"))
    cut = await kubelet.next("VolumeSnapshot")
    name, source = cut["metadata"]["name"], {"persistentVolumeClaimName": claims.claim_name(machine)}
    assert cut["spec"] == {"volumeSnapshotClassName": "csi", "source": source}
    command = asyncio.create_task(run(backend.guest(machine), "true"))
    await backend.usage(machine)
    assert not command.done()
    set_status(admin, "VolumeSnapshot", name, creationTime="2001-02-03T04:05:06Z")
    await command  # it is let go at the cut, and not only after the upload
    assert not taking.done()
    set_status(admin, "VolumeSnapshot", name, readyToUse=True)
    await taking

    await backend.reserve("copy", backend.images.base, 64, "first")
    await backend.create("copy", backend.images.base, 64, "first")
    data = admin.get("PersistentVolumeClaim", claims.claim_name("copy"))["spec"]["dataSource"]
    assert data == {"apiGroup": "snapshot.storage.k8s.io", "kind": "VolumeSnapshot", "name": name}
    await backend.snapshots.delete("first")
    with pytest.raises(NotFound):
        await backend.made(snapshot="first")

    taking = asyncio.create_task(backend.snapshots.take(machine, "second"))
    name = (await kubelet.next("VolumeSnapshot"))["metadata"]["name"]
    set_status(admin, "VolumeSnapshot", name, error={"message": "no such class"})
    with pytest.raises(SandboxFault, match="no such class"):
        await taking
    assert (admin.list("VolumeSnapshot"), await run(backend.guest(machine), "true")) == ([], "")
