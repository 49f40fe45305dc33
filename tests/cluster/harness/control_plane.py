"""etcd and an API server with no controllers, so nothing is scheduled, bound or garbage-collected."""

import base64
import json
import secrets
from contextlib import ExitStack, closing, contextmanager

import httpx2
from cryptography.hazmat.primitives import serialization
from cryptography.hazmat.primitives.asymmetric import ec

from tests.cluster.harness import network, programs
from tests.cluster.harness.api import Api
from tests.cluster.harness.cluster import Cluster, write_kubeconfig
from tests.cluster.harness.daemon import Daemon, flags
from tests.support.host import scratch_dir

SERVICES = "10.213.2.0/24"

_AUDIT = {
    "apiVersion": "audit.k8s.io/v1",
    "kind": "Policy",
    "rules": [
        {
            "level": "Metadata",
            "userGroups": ["system:serviceaccounts"],
            "omitStages": ["ResponseStarted", "ResponseComplete"],
        }
    ],
}
_STANDALONE_FLAGS = {
    "advertise_address": "127.0.0.1",
    "bind_address": "127.0.0.1",
    # It adds a finalizer to each PVC that only a controller removes.
    "disable_admission_plugins": "StorageObjectInUseProtection",
}


class ControlPlane(Cluster):
    def __init__(self, directory, options):
        super().__init__(directory / "kubeconfig")
        self.directory, self._token = directory, secrets.token_hex(16)
        clients, peers, port = network.free_ports(3)
        self.etcd_url, peer_url = f"http://127.0.0.1:{clients}", f"http://127.0.0.1:{peers}"
        self._etcd = Daemon(
            directory / "etcd.log",
            programs.etcd(),
            *flags(data_dir="etcd", unsafe_no_fsync="true", initial_cluster=f"default={peer_url}"),
            *flags(listen_client_urls=self.etcd_url, advertise_client_urls=self.etcd_url),
            *flags(listen_peer_urls=peer_url, initial_advertise_peer_urls=peer_url),
        )
        options = {"secure_port": port, **options}
        self.url = f"https://{options.get('bind_address', 'localhost')}:{options['secure_port']}"
        self.certificate, self.signing_key = directory / "apiserver.crt", directory / "accounts.key"
        self._write_secrets()
        (directory / "audit.json").write_text(json.dumps(_AUDIT))
        self._api_server = Daemon(
            directory / "kube-apiserver.log",
            programs.api_server(),
            *flags(etcd_servers=self.etcd_url, cert_dir=directory, service_cluster_ip_range=SERVICES),
            *flags(authorization_mode="RBAC", token_auth_file="tokens.csv"),
            *flags(service_account_key_file=self.signing_key, service_account_issuer="https://sandlot.test"),
            *flags(service_account_signing_key_file=self.signing_key),
            *flags(audit_policy_file="audit.json", audit_log_path="audit.log", audit_log_maxsize=4096),
            *flags(endpoint_reconciler_type="none", kubelet_preferred_address_types="InternalIP"),
            # Stricter than most clusters, and as strict as OpenShift.
            *flags(enable_admission_plugins="OwnerReferencesPermissionEnforcement"),
            *flags(**options),
        )

    def _write_secrets(self):
        key = ec.generate_private_key(ec.SECP256R1())
        form = serialization.Encoding.PEM, serialization.PrivateFormat.TraditionalOpenSSL
        self.signing_key.write_bytes(key.private_bytes(*form, serialization.NoEncryption()))
        (self.directory / "tokens.csv").write_text(f"{self._token},admin,admin,system:masters\n")

    def start(self):
        """Start the API server with its previous port and data, and wait until it is ready."""
        self._api_server.start().wait_for((self.directory / "apiserver.key").exists, 300)
        authority = base64.b64encode(self.certificate.read_bytes()).decode()
        server = {"server": self.url, "certificate-authority-data": authority}
        self.write_kubeconfig(self.kubeconfig, server)
        with closing(Api(self.kubeconfig)) as api:
            self._api_server.wait_for(lambda: _is_reachable(api, "/readyz"), 300)

    def write_kubeconfig(self, path, server, **notes):
        return write_kubeconfig(
            path, server, self._token, harness_info={"network": network.reference(), **notes}
        )

    def stop(self):
        """Kill the API server, as in a crash."""
        self._api_server.kill()

    def restart(self):
        self.stop()
        self.start()

    def compact(self):
        """Compact etcd, so that a watch or a paged list that resumes from an earlier version gets 410."""
        with httpx2.Client(base_url=self.etcd_url, trust_env=False) as etcd:
            now = etcd.post("/v3/kv/put", json={"key": "AA==", "value": ""}).json()["header"]["revision"]
            etcd.post("/v3/kv/compaction", json={"revision": now, "physical": True}).raise_for_status()

    def requests(self, user):
        with (self.directory / "audit.log").open() as log:
            entries = [json.loads(line) for line in log if f'"{user}"' in line and line.endswith("\n")]
        asked = ((entry["verb"], entry.get("objectRef", {})) for entry in entries)
        return [(verb, about.get("resource"), about.get("name")) for verb, about in asked]

    def _prepare_namespace(self, admin):
        admin.create(
            {"kind": "ServiceAccount", "metadata": {"name": "default"}, "automountServiceAccountToken": False}
        )

    def _delete_namespace(self, admin):
        """Do nothing: no controller would empty the namespace, and the cluster ends with the run."""


def _is_reachable(api, path):
    try:
        return api.http.get(path).is_success
    except httpx2.TransportError:
        return False


@contextmanager
def control_plane(options=_STANDALONE_FLAGS, kind=ControlPlane):
    """Run a control plane in the caller's network namespace. `options` are API server flags."""
    with scratch_dir() as directory, ExitStack() as stack:
        plane = kind(directory, options)
        stack.callback(plane._etcd.start().kill)
        stack.callback(plane.stop)
        plane.start()
        yield plane
