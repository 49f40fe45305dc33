"""The Helm chart: what it renders, and how a real API server handles that."""

import base64
import re
import tomllib
from contextlib import closing

import pytest
import yaml
from pydantic import SecretStr

from sandlot.settings.load import load
from sandlot.settings.schema import Settings
from tests.cluster.harness import helm
from tests.cluster.harness.api import Api
from tests.support.packages import ROOT

pytestmark = pytest.mark.cluster

PAGE = (ROOT / "docs/guides/kubernetes.md").read_text()
AWKWARD = 'a "b" \\ $(HOME) {{ c }} <é>\n# 😀'
EVERYTHING = {
    "images": {
        "repository": "registry.example.com/sandlot/",
        "tag": 20260101,
        "base": "registry.example.com/mine:1",
        "pullSecrets": ["pull"],
    },
    "replicas": 3,
    "settings": {"pool_size": 0, "egress_mirrors": False, "max_events": 7_000_000, "default_cpu": 0.5}
    | {"pod_node_selector": ["a=b", "c=d"], "jwt_principal_claim": AWKWARD, "pod_storage_class": None}
    | {"jwt_issuer": "https://id.example.com", "jwt_audience": "sandlot"},
    "ipv6": True,
    "secretSettings": {"jwt_secret": "j" * 32},
    "tlsSecret": "tls",
    "service": {"type": "NodePort", "annotations": {"a": "1"}, "port": 443, "apiPorts": {"sandboxd": 9090}},
    "ingress": {"host": "api.example.com", "previewHost": "*.example.net", "className": "nginx"}
    | {"annotations": {"a": "true"}, "tlsSecret": "api", "previewTlsSecret": "previews"},
    "networkPolicy": {"from": [{"namespaceSelector": {"matchLabels": {"team": "agents"}}}]},
    "serviceAccount": {"annotations": {"a": AWKWARD}},
    "podAnnotations": {"a": AWKWARD},
    "podLabels": {"team": "1", "app.kubernetes.io/name": "other"},
    "priorityClassName": "high",
    "nodeSelector": {"pool": "true"},
    "tolerations": [{"operator": "Exists"}],
    "affinity": {"podAntiAffinity": {}},
    "env": [{"name": "SSL_CERT_FILE", "value": "/ca/ca.crt"}],
    "volumes": [{"name": "ca", "configMap": {"name": "ca"}}],
    "volumeMounts": [{"name": "ca", "mountPath": "/ca"}],
}


@pytest.fixture
def empty(any_cluster):
    with any_cluster.space(rbac=False) as space:
        yield space


def one(objects, kind):
    (found,) = (each for each in objects if each["kind"] == kind)
    return found


def variables(secret):
    return {name: base64.b64decode(value).decode() for name, value in secret["data"].items()}


def as_the_server_reads(admin, directory):
    """The settings that the Deployment's container would get."""
    container = admin.get("Deployment", "sandlot")["spec"]["template"]["spec"]["containers"][0]
    environ = {}
    for source in container["envFrom"]:
        environ |= variables(admin.get("Secret", source["secretRef"]["name"]))
    (directory / "file").write_text(admin.get("ConfigMap", "sandlot-settings")["data"]["sandlot.toml"])
    return load(directory / "file", environ)


@pytest.mark.parametrize("values", [helm.REQUIRED_VALUES, EVERYTHING], ids=["least", "everything"])
def test_helm_finds_nothing_to_warn_of(values):
    assert helm.lint(values) == []


def test_its_version_is_the_projects():
    chart = yaml.safe_load((helm.CHART / "Chart.yaml").read_text())
    version = tomllib.loads((ROOT / "pyproject.toml").read_text())["project"]["version"]
    assert chart["version"] == chart["appVersion"] == version


def test_every_value_reaches_the_cluster(empty, tmp_path):
    helm.install(empty, EVERYTHING)
    admin, settings = empty.admin, as_the_server_reads(empty.admin, tmp_path)
    assert (settings.backend, settings.namespace) == ("kubernetes", empty.name)
    assert (settings.pool_size, settings.egress_mirrors, settings.max_events) == (0, False, 7_000_000)
    assert (settings.default_cpu, settings.pod_node_selector) == (0.5, ("a=b", "c=d"))
    assert (settings.jwt_principal_claim, settings.jwt_secret) == (AWKWARD, SecretStr("j" * 32))
    assert settings.pod_kit_image == "registry.example.com/sandlot/kit:20260101"
    assert (settings.pod_base_image, settings.pod_pull_secrets) == ("registry.example.com/mine:1", ("pull",))
    assert (settings.preview_url, settings.preview_domain) == ("https://example.net", "example.net")
    assert settings.listen == ("[::]:7070", "[::]:9090=sandboxd")
    assert (settings.preview_listen, settings.replica_listen) == ("[::]:17070", "[::]:7071")

    template = admin.get("Deployment", "sandlot")["spec"]["template"]
    (container,) = template["spec"]["containers"]
    assert template["metadata"]["annotations"]["a"] == AWKWARD
    assert {f"{k}={v}" for k, v in template["metadata"]["labels"].items()} == {
        *settings.pod_replica_labels,
        "team=1",
    }
    for name in "priorityClassName", "nodeSelector", "tolerations", "affinity":
        assert template["spec"][name] == EVERYTHING[name]
    assert str(settings.tls_cert.parent) in {mount["mountPath"] for mount in container["volumeMounts"]}
    assert container["readinessProbe"]["httpGet"]["scheme"] == "HTTPS"

    inner = {port["name"]: port["containerPort"] for port in container["ports"]}
    outer = {
        each["port"]: inner[each["targetPort"]] for each in admin.get("Service", "sandlot")["spec"]["ports"]
    }
    assert outer == {443: 7070, 9090: 9090, 17070: 17070}
    ingress = admin.get("Ingress", "sandlot")["spec"]
    leads = {r["host"]: r["http"]["paths"][0]["backend"]["service"]["port"]["name"] for r in ingress["rules"]}
    assert leads == {"api.example.com": "api", "*.example.net": "previews", "example.net": "previews"}
    assert [each["hosts"] for each in ingress["tls"]] == [
        ["api.example.com"],
        ["*.example.net", "example.net"],
    ]

    policy = admin.get("NetworkPolicy", "sandlot-replicas")["spec"]
    admitted = {port["port"]: rule.get("from") for rule in policy["ingress"] for port in rule["ports"]}
    internal = int(settings.replica_listen.rpartition(":")[2])
    assert admitted.pop(internal) == [{"podSelector": policy["podSelector"]}]
    assert admitted.pop(settings.pod_witness_port) is None
    assert admitted == dict.fromkeys(outer.values(), EVERYTHING["networkPolicy"]["from"])


def test_the_keys_outlast_an_upgrade_and_an_uninstall_and_cannot_be_overwritten(empty, tmp_path):
    def template():
        return empty.admin.get("Deployment", "sandlot")["spec"]["template"]

    helm.install(empty, helm.REQUIRED_VALUES)
    first, pods = as_the_server_reads(empty.admin, tmp_path), template()
    assert re.fullmatch("e2b_[0-9a-f]{40}", first.admin_key.get_secret_value())
    helm.upgrade(empty, helm.REQUIRED_VALUES | {"replicas": 1})
    assert (as_the_server_reads(empty.admin, tmp_path), template()) == (first, pods)

    helm.upgrade(empty, helm.REQUIRED_VALUES | {"secretSettings": {"admin_key": "another-key"}})
    changed = as_the_server_reads(empty.admin, tmp_path)
    assert (changed.admin_key, changed.secret_key) == (SecretStr("another-key"), first.secret_key)
    assert template() != pods

    with pytest.raises(AssertionError, match="immutable"):
        empty.admin.patch(
            "Secret", "sandlot-keys", {"data": one(helm.render(helm.REQUIRED_VALUES), "Secret")["data"]}
        )
    helm.uninstall(empty)
    assert empty.admin.get("Deployment", "sandlot") is None
    helm.install(empty, helm.REQUIRED_VALUES)
    assert as_the_server_reads(empty.admin, tmp_path) == first


def test_a_secret_of_ones_own_is_used_and_a_second_release_is_refused(empty, tmp_path):
    keys = {"SANDLOT_ADMIN_KEY": "a" * 8, "SANDLOT_SECRET_KEY": "s" * 32}
    empty.admin.create({"kind": "Secret", "metadata": {"name": "mine"}, "stringData": keys})
    helm.install(empty, helm.REQUIRED_VALUES | {"existingSecret": "mine"})
    assert as_the_server_reads(empty.admin, tmp_path).secret_key == SecretStr("s" * 32)
    assert empty.admin.get("Secret", "sandlot-keys") is None
    with pytest.raises(helm.HelmError, match="cannot be imported into the current release"):
        helm.install(empty, helm.REQUIRED_VALUES, release="second")


@pytest.mark.parametrize(
    ("values", "said"),
    [
        ({"images": {}}, "Set images.repository"),
        ({"replicaCount": 3}, "replicaCount"),
        ({"images": {"tag": 1.10}}, "/images/tag"),
        ({"settings": {"pod_node_selector": {"a": "b"}}}, "pod_node_selector"),
        ({"settings": {"backend": "local"}}, "the chart decides"),
        ({"settings": {"listen": "0.0.0.0:80"}}, "use the value service"),
        ({"service": {"apiPorts": {"e2b": 7071}}}, "port 7071 is taken"),
        ({"ingress": {"host": "example.com", "previewHost": "*.example.com"}}, "must differ"),
        ({"ingress": {"tlsSecret": "tls"}}, "needs ingress.host"),
        ({"networkPolicy": {"enabled": False, "from": [{}]}}, "needs networkPolicy.enabled"),
    ],
)
def test_bad_values_are_refused(values, said):
    with pytest.raises(helm.HelmError, match=said):
        helm.render(helm.REQUIRED_VALUES | values)


def test_no_secret_setting_can_be_put_in_the_config_map():
    secret = [name for name, field in Settings.model_fields.items() if "SecretStr" in str(field.annotation)]
    assert "secret_key" in secret
    for name in secret:
        with pytest.raises(helm.HelmError, match=f"settings.{name}: use the value"):
            helm.render(helm.REQUIRED_VALUES | {"settings": {name: "x" * 32}})


def test_the_replicas_have_what_the_restricted_level_asks():
    pod = one(helm.render(helm.REQUIRED_VALUES), "Deployment")["spec"]["template"]["spec"]
    assert pod["securityContext"] == {"runAsNonRoot": True, "seccompProfile": {"type": "RuntimeDefault"}}
    assert pod["containers"][0]["securityContext"] == {
        "allowPrivilegeEscalation": False,
        "readOnlyRootFilesystem": True,
        "capabilities": {"drop": ["ALL"]},
    }
    assert {kind for volume in pod["volumes"] for kind in volume} == {"name", "configMap", "emptyDir"}


def rights(api, namespace):
    """(resource, verb) of all that the API server says this client may do there."""
    review = api.create({"kind": "SelfSubjectRulesReview", "spec": {"namespace": namespace}})
    rules = review["status"]["resourceRules"]
    found = {(name, verb) for rule in rules for name in rule["resources"] for verb in rule["verbs"]}
    return {right for right in found if not right[0].startswith("selfsubject")}  # everyone has those


def test_the_account_may_do_what_the_manual_says_and_only_in_its_namespace(private_space):
    rows = re.findall(
        r"^\| ((?:`[a-z]+`,? )+)\| ((?:(?:get|list|watch|create|update|patch|delete),? )+)\|", PAGE, re.M
    )
    words = re.compile("[a-z]+").findall
    promised = {(name, verb) for names, verbs in rows for name in words(names) for verb in words(verbs)}
    with closing(Api(private_space.kubeconfig, private_space.name)) as api:
        assert rights(api, private_space.name) == promised
        assert rights(api, "default") == set()
        for path in api.path("Node"), "/api/v1/secrets", api.path("Pod", "any/log"), api.path("Role"):
            assert api.http.get(path).status_code == 403
    assert "volumesnapshots" not in str(one(helm.render(helm.REQUIRED_VALUES), "Role"))


def test_the_manual_names_every_value_and_its_examples_render(tmp_path):
    for name, value in yaml.safe_load((helm.CHART / "values.yaml").read_text()).items():
        nested = isinstance(value, dict) and f"`{name}`" not in PAGE and value
        for path in [f"{name}.{inner}" for inner in value] if nested else [name]:
            assert f"`{path}`" in PAGE
    examples = re.findall(r"```yaml\n(.*?)```", PAGE, re.DOTALL)
    assert examples
    for example in examples:
        objects = helm.render(helm.REQUIRED_VALUES | yaml.safe_load(example))
        (tmp_path / "file").write_text(one(objects, "ConfigMap")["data"]["sandlot.toml"])
        assert load(tmp_path / "file", {}).backend == "kubernetes"
