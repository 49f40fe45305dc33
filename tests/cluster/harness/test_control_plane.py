"""What the other tests assume about the control plane."""

from contextlib import closing

from sandlot.settings.schema import Settings
from tests.cluster.harness.api import Api


def test_restart_keeps_objects_and_compaction_expires_versions(control_plane, private_space):
    assert Settings(**private_space.settings).namespace == private_space.name
    with closing(Api(private_space.kubeconfig, private_space.name)) as api:
        made = api.create({"kind": "ConfigMap", "metadata": {"name": "kept"}})
        control_plane.restart()
        assert api.get("ConfigMap", "kept") == made
        control_plane.compact()
        then = {"resourceVersion": made["metadata"]["resourceVersion"], "resourceVersionMatch": "Exact"}
        assert api.http.get(api.path("ConfigMap"), params=then).status_code == 410
    assert private_space.requests()[-3:] == [
        ("create", "configmaps", None),
        ("get", "configmaps", "kept"),
        ("list", "configmaps", None),
    ]
