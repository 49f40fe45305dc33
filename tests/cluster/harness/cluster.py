"""A cluster, given by an administrator's kubeconfig, and the namespaces that tests create in it."""

import json
import secrets
from contextlib import closing, contextmanager
from functools import cache
from pathlib import Path

import yaml
from lightkube import KubeConfig

from tests.cluster.harness import helm
from tests.cluster.harness.api import Api
from tests.support.host import scratch_dir
from tests.support.waiting import until

_EXTENSION = "sandlot-test"


def write_kubeconfig(path, server, token, namespace="default", harness_info=None):
    config = {
        "apiVersion": "v1",
        "kind": "Config",
        "clusters": [{"name": "test", "cluster": server}],
        "users": [{"name": "test", "user": {"token": token}}],
        "contexts": [
            {"name": "test", "context": {"cluster": "test", "user": "test", "namespace": namespace}}
        ],
        "current-context": "test",
        "extensions": [{"name": _EXTENSION, "extension": harness_info}] if harness_info else [],
    }
    path.touch(0o600)
    path.write_text(json.dumps(config, indent=2))
    return path


@cache
def _rbac():
    objects = helm.render(
        helm.REQUIRED_VALUES | {"settings": {"pod_snapshot_class": "any"}}, namespace="NAMESPACE"
    )
    return json.dumps([each for each in objects if each["kind"] in ("ServiceAccount", "Role", "RoleBinding")])


class Cluster:
    def __init__(self, kubeconfig):
        self.kubeconfig = Path(kubeconfig).absolute()

    @property
    def harness_info(self):
        """The harness's data in the kubeconfig, or None if the harness did not start this cluster."""
        extensions = yaml.safe_load(self.kubeconfig.read_text()).get("extensions") or ()
        return next((each["extension"] for each in extensions if each["name"] == _EXTENSION), None)

    def server(self):
        """Return the kubeconfig's `cluster` entry, with absolute paths."""
        config = KubeConfig.from_file(self.kubeconfig).get()
        entry = config.cluster
        found = {
            "server": entry.server,
            "certificate-authority": entry.certificate_auth and str(config.abs_file(entry.certificate_auth)),
            "certificate-authority-data": entry.certificate_auth_data,
            "insecure-skip-tls-verify": entry.insecure,
        }
        return {name: value for name, value in found.items() if value}

    def settings(self):
        """Return the settings that a server needs on this cluster, in any namespace."""
        return {
            "pod_kit_image": "localhost/sandlot/kit:none",
            "pod_base_image": "localhost/sandlot/base:none",
        }

    @contextmanager
    def space(self, *, rbac=True):
        """A new namespace. Without `rbac` it is empty, for a test that installs the chart."""
        name = f"sandlot-test-{secrets.token_hex(4)}"
        with closing(Api(self.kubeconfig, name)) as admin, scratch_dir() as directory:
            admin.create({"kind": "Namespace", "metadata": {"name": name}})
            try:
                self._prepare_namespace(admin)
                space = ClusterNamespace(self, admin, directory)
                if rbac:
                    for manifest in json.loads(_rbac().replace("NAMESPACE", name)):
                        admin.create(manifest)
                    space.sign_in()
                yield space
            finally:
                self._delete_namespace(admin)

    def _prepare_namespace(self, admin):
        until(lambda: admin.get("ServiceAccount", "default"))

    def _delete_namespace(self, admin):
        admin.delete("Namespace", admin.namespace)
        admin.delete("Pod", gracePeriodSeconds=1)  # sooner than the namespace's controller would


class ClusterNamespace:
    """A namespace for one test."""

    def __init__(self, cluster, admin, directory):
        self.cluster, self.admin, self.name = cluster, admin, admin.namespace
        self.kubeconfig = directory / "kubeconfig"  # of the chart's ServiceAccount
        self.settings = {"kubeconfig": self.kubeconfig, "namespace": self.name, **cluster.settings()}
        self.user = f"system:serviceaccount:{self.name}:{helm.RELEASE}"

    def sign_in(self):
        write_kubeconfig(self.kubeconfig, self.cluster.server(), self.admin.token(helm.RELEASE), self.name)
        with closing(Api(self.kubeconfig, self.name)) as api:  # a RoleBinding takes a moment to apply
            until(lambda: api.http.get(api.path("Pod")).is_success)

    def requests(self):
        """Return (verb, resource, name) for each of the ServiceAccount's requests.

        Only on `control_plane`.
        """
        return self.cluster.requests(self.user)
