"""A whole cluster: a control plane with its controllers, a registry, and one node in a QEMU guest.

The kubelet changes sysctls and cgroups that are the whole machine's, which is why it gets a guest.
"""

import json
import os
from contextlib import ExitStack, closing, contextmanager
from pathlib import Path

import httpx

from sandlot.backends.local.host import find_program, run
from sandlot.model.errors import SetupError
from tests.cluster.harness import images, network, node_disk, programs
from tests.cluster.harness.api import Api
from tests.cluster.harness.cluster import Cluster
from tests.cluster.harness.control_plane import ControlPlane, control_plane
from tests.cluster.harness.daemon import Daemon, flags
from tests.guest import machine
from tests.support.packages import ensure_installed
from tests.support.registry import OciImage, Registry, busybox, entry, folder, tar

HOST, _NODE, _PODS = "10.213.0.1", "10.213.0.2", "10.213.1.0/24"
_KUBERNETES = "10.213.2.1"  # its Service's address; with no kube-proxy, the API server has to listen there
_REGISTRY = f"{HOST}:5000"
_KERNEL = "root=/dev/vda rw console=ttyS0 quiet panic=-1 mitigations=off net.ifnames=0 init=/node-init"
_STORAGE_CLASS = {
    "kind": "StorageClass",
    "metadata": {"name": "standard", "annotations": {"storageclass.kubernetes.io/is-default-class": "true"}},
    "provisioner": "sandlot.test/directories",
}
_CONTROLLERS = (
    "deployment disruption endpoint garbagecollector namespace nodelifecycle persistentvolume-binder podgc "
    "pv-protection pvc-protection replicaset resourcequota root-ca-cert-publisher serviceaccount "
    "serviceaccount-token"
)


def _small_image(name):
    if name == "pause":
        return OciImage(busybox(), Entrypoint=["/bin/sleep", str(2**31 - 1)])
    if name == "busybox":
        app = tar(folder("app", uid=1234), entry("app/readme", b"from the image\n", uid=1234))
        return OciImage(busybox(), app, User="1234", WorkingDir="/app", Env=["GREETING=hello"])
    return OciImage(busybox(shell=False))


class NodeCluster(Cluster):
    """A cluster that runs Pods."""

    def image(self, name):
        """The name by which a node pulls `base`, `kit`, `server`, `busybox`, or `bare` (only /bin/echo)."""
        if not self.harness_info:
            if repository := os.environ.get("SANDLOT_TEST_IMAGES"):
                return repository.replace("{}", name)
            raise SetupError("say where your cluster pulls from: SANDLOT_TEST_IMAGES=registry/sandlot/{}:tag")
        if name in ("pause", "busybox", "bare"):
            return self.push(f"sandlot/{name}:1", _small_image(name))
        tagged = images.tagged(name)
        if tagged != self.harness_info["unpacked"] and not _registry_has(tagged):
            options = "--tls-verify=false", "--disable-compression"
            images.buildah("push", *options, images.build(name), f"docker://{_REGISTRY}/{tagged}")
        return f"localhost/{tagged}"

    def push(self, name, oci_image):
        """Push a test's own image as REPOSITORY:TAG. Only on the harness's cluster."""
        assert self.harness_info, "only the harness's own cluster has a registry"
        Registry(_REGISTRY, None, None).push(name, oci_image)
        return f"localhost/{name}"

    def settings(self):
        found = {"pod_kit_image": self.image("kit"), "pod_base_image": self.image("base")}
        return found | ({"pod_network_policy": "unenforced"} if self.harness_info else {})


def _registry_has(tagged):
    url = f"http://{_REGISTRY}/v2/{tagged.replace(':', '/manifests/')}"
    accept = {"Accept": "application/vnd.oci.image.manifest.v1+json"}
    return httpx.head(url, headers=accept, trust_env=False, timeout=60).is_success


def prepare():
    """Install and build everything that `running_cluster` needs."""
    ensure_installed(busybox="busybox-static", **{"qemu-system-x86_64": "qemu-system-x86"})
    programs.etcd()
    images.build("kit")
    return programs.node_programs(), programs.registry(), node_disk.ensure_disk()


class _NodeControlPlane(ControlPlane):
    def write_kubeconfig(self, path, server):
        return super().write_kubeconfig(path, server, unpacked=images.tagged("base"))


def _create_tap():
    for command in (
        "tuntap add node mode tap",
        f"address add {HOST}/24 dev node",
        f"address add {_KUBERNETES}/32 dev node",
        "link set node up",
        f"route add {_PODS} via {_NODE}",
    ):
        run("ip", *command.split())


def _registry(directory, registry):
    config = {
        "version": "0.1",
        "log": {"level": "error"},
        "storage": {"filesystem": {"rootdirectory": str(directory / "registry")}},
        "http": {"addr": _REGISTRY},
    }
    (directory / "registry.json").write_text(json.dumps(config))
    return Daemon(directory / "registry.log", registry, "serve", "registry.json")


def _controllers(plane, built):
    common = flags(kubeconfig=plane.kubeconfig, leader_elect="false", port=0, secure_port=0)
    manager = flags(
        controllers=",".join(_CONTROLLERS.split()),
        service_account_private_key_file=plane.signing_key,
        root_ca_file=plane.certificate,
        node_monitor_grace_period="1h",  # a busy machine must not look like a lost node
    )
    for name, own in ("kube-controller-manager", manager), ("kube-scheduler", ()):
        yield Daemon(plane.directory / f"{name}.log", built / name, *common, *own)


def _node_vm(plane, built, disk):
    (own := plane.directory / "guest").mkdir()
    plane.write_kubeconfig(own / "kubeconfig", plane.server() | {"server": f"https://{HOST}"})
    files = "-C", Path(__file__).with_name("guest"), ".", "-C", own, "kubeconfig", "-C", built, "kubelet"
    run("tar", "-cf", plane.directory / "node.tar", *files)
    drives = f"{disk}/disk.img,snapshot=on", "node.tar,readonly=on"
    # Without the slowed clock, which would disagree with the API server's. With a thread for each emulated
    # processor, the guest's kernel can lock up.
    processor = [word.replace("tcg", "tcg,thread=single") for word in machine._accelerator_flags()[:2]]
    return Daemon(
        plane.directory / "node.log",
        find_program("qemu-system-x86_64"),
        *processor,
        *("-nodefaults", "-display", "none", "-no-reboot", "-serial", "stdio", "-smp", "2", "-m", "6G"),
        *("-kernel", disk / "vmlinuz", "-initrd", disk / "initrd.img", "-append", _KERNEL),
        *("-netdev", "tap,id=link,ifname=node,script=no,downscript=no", "-device", "virtio-rng-pci"),
        *("-device", "virtio-net-pci,netdev=link,romfile="),
        *(f for drive in drives for f in ("-drive", f"if=virtio,format=raw,cache=unsafe,file={drive}")),
    )


def _ready(api):
    node = api.get("Node", "node")
    conditions = {each["type"]: each["status"] for each in node["status"]["conditions"]} if node else {}
    return conditions.get("Ready") == "True" and not node["spec"].get("taints")


@contextmanager
def running_cluster():
    """Call it inside the namespace that is to hold the cluster."""
    with network.outside():
        built, registry, disk = prepare()
    _create_tap()
    with ExitStack() as stack:
        plane = stack.enter_context(
            control_plane({"advertise_address": HOST, "secure_port": 443}, _NodeControlPlane)
        )
        guest = _node_vm(plane, built, disk)
        for daemon in guest, _registry(plane.directory, registry), *_controllers(plane, built):
            stack.callback(daemon.start().kill)
        cluster = NodeCluster(plane.kubeconfig)
        with closing(Api(plane.kubeconfig)) as api:
            api.create(_STORAGE_CLASS)
            guest.wait_for(lambda: _ready(api), 900)
        cluster.image("pause")
        yield cluster
