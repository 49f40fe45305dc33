"""What the other tests assume of the node."""

import httpx

SERVE = "ls -A /data >/tmp/found && echo $GREETING >/data/written && exec httpd -f -p 8000 -h /tmp"


def test_a_pod_can_be_reached_and_its_volume_is_new_and_is_reclaimed(node_cluster, node_space):
    admin = node_space.admin
    size = {"accessModes": ["ReadWriteOnce"], "resources": {"requests": {"storage": "1Gi"}}}
    admin.create({"kind": "PersistentVolumeClaim", "metadata": {"name": "data"}, "spec": size})
    container = {
        "name": "web",
        "image": node_cluster.image("busybox"),
        "command": ["sh", "-c", SERVE],
        "readinessProbe": {"tcpSocket": {"port": 8000}, "periodSeconds": 1},
        "volumeMounts": [{"name": "data", "mountPath": "/data"}],
    }
    volume = {"name": "data", "persistentVolumeClaim": {"claimName": "data"}}
    spec = {"containers": [container], "volumes": [volume], "terminationGracePeriodSeconds": 1}
    admin.create({"kind": "Pod", "metadata": {"name": "web"}, "spec": spec})

    address = admin.ready_address("web")
    assert httpx.get(f"http://{address}:8000/found", trust_env=False).raise_for_status().text == ""
    bound = admin.get("PersistentVolumeClaim", "data")["spec"]["volumeName"]
    admin.delete("Pod", "web")
    admin.delete("PersistentVolumeClaim", "data")
    admin.wait(lambda: admin.get("PersistentVolume", bound) is None)
