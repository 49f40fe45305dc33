"""A simple blocking Kubernetes client for tests. It shares no code with the client under test."""

import time

from lightkube import KubeConfig
from lightkube.config import client_adapter

_GROUPS = {
    "api/v1": "ConfigMap Endpoints Event LimitRange Namespace Node PersistentVolume PersistentVolumeClaim "
    "Pod ResourceQuota Secret Service ServiceAccount",
    "apis/apiextensions.k8s.io/v1": "CustomResourceDefinition",
    "apis/apps/v1": "Deployment",
    "apis/authorization.k8s.io/v1": "SelfSubjectAccessReview SelfSubjectRulesReview",
    "apis/coordination.k8s.io/v1": "Lease",
    "apis/networking.k8s.io/v1": "Ingress NetworkPolicy",
    "apis/node.k8s.io/v1": "RuntimeClass",
    "apis/rbac.authorization.k8s.io/v1": "Role RoleBinding",
    "apis/snapshot.storage.k8s.io/v1": "VolumeSnapshot",
    "apis/storage.k8s.io/v1": "StorageClass",
}
_GROUP_OF = {kind: group for group, kinds in _GROUPS.items() for kind in kinds.split()}
_CLUSTER_WIDE = (
    "CustomResourceDefinition Namespace Node PersistentVolume RuntimeClass StorageClass "
    "SelfSubjectAccessReview SelfSubjectRulesReview"
)


def _plural(kind):
    name = kind.lower()
    if name.endswith("ss"):
        return f"{name}es"
    return f"{name[:-1]}ies" if name.endswith("y") else f"{name.removesuffix('s')}s"


class Api:
    """Kinds are named as in manifests, and objects are dicts. A name may end in `/status`."""

    def __init__(self, kubeconfig, namespace="default"):
        self.namespace = namespace
        options = client_adapter.ConnectionParams(timeout=60, trust_env=False)
        self.http = client_adapter.Client(KubeConfig.from_file(kubeconfig).get(), options)

    def close(self):
        self.http.close()

    def path(self, kind, name=""):
        scope = "" if kind in _CLUSTER_WIDE.split() else f"namespaces/{self.namespace}/"
        return f"/{_GROUP_OF[kind]}/{scope}{_plural(kind)}/{name}".rstrip("/")

    def _send(self, method, path, *, missing_ok=False, **options):
        response = self.http.request(method, path, **options)
        if missing_ok and response.status_code == 404:
            return None
        assert response.is_success, f"{method} {path}: {response.status_code} {response.text}"
        return response.json()

    def get(self, kind, name):
        """Return the object, or None if it does not exist."""
        return self._send("GET", self.path(kind, name), missing_ok=True)

    def list(self, kind, **parameters):
        return self._send("GET", self.path(kind), params=parameters)["items"]

    def create(self, manifest, **parameters):
        version = _GROUP_OF[manifest["kind"]].partition("/")[2]
        body = {"apiVersion": version, **manifest}
        return self._send("POST", self.path(manifest["kind"]), json=body, params=parameters)

    def patch(self, kind, name, change):
        headers = {"Content-Type": "application/merge-patch+json"}
        return self._send("PATCH", self.path(kind, name), json=change, headers=headers)

    def delete(self, kind, name="", **parameters):
        """Delete one object, or all objects of the kind if there is no name."""
        return self._send("DELETE", self.path(kind, name), missing_ok=True, params=parameters)

    def token(self, account):
        request = {"spec": {"expirationSeconds": 86400}}
        return self._send("POST", self.path("ServiceAccount", f"{account}/token"), json=request)["status"][
            "token"
        ]

    def log(self, pod, container=""):
        return self.http.get(self.path("Pod", f"{pod}/log"), params={"container": container}).text

    def wait(self, condition, timeout=170):
        """Like `until`, but polls slowly, and shows the namespace's events on failure."""
        deadline = time.monotonic() + timeout
        while not (value := condition()):
            if time.monotonic() > deadline:
                events = (
                    f"{each['involvedObject']['name']}: {each['message']}" for each in self.list("Event")
                )
                raise AssertionError("\n".join([f"still not so after {timeout} s", *events]))
            time.sleep(0.5)
        return value

    def ready_address(self, pod, timeout=170):
        """Wait until the Pod is ready, and return its IP."""

        def address():
            status = self.get("Pod", pod)["status"]
            ready = any(
                (it["type"], it["status"]) == ("Ready", "True") for it in status.get("conditions", ())
            )
            return ready and status["podIP"]

        return self.wait(address, timeout)
