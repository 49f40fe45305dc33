"""The chart and the three built images on a node, used as docs/guides/kubernetes.md says."""

import base64
import subprocess
import sys

import httpx
import pytest

from sandlot.backends.local.images import base_recipe
from tests.cluster.harness import helm
from tests.support.client import Box, Client, ok
from tests.support.server import environment

TIMEOUT = 600  # the server itself runs under emulation here


def replicas(admin, count):
    """Wait for the rollout, and return the replicas' addresses."""

    def rolled_out():
        deployment = admin.get("Deployment", "sandlot")
        status = deployment["status"]
        counts = {status.get(name) for name in ("replicas", "updatedReplicas", "readyReplicas")}
        for pod in admin.list("Pod", labelSelector="app.kubernetes.io/component=server"):
            restarts = [each["restartCount"] for each in pod["status"].get("containerStatuses", ())]
            assert not any(restarts), admin.log(pod["metadata"]["name"])
        return status.get("observedGeneration") == deployment["metadata"]["generation"] and counts == {count}

    def behind_the_service():
        subsets = admin.get("Endpoints", "sandlot").get("subsets", ())
        found = [each["ip"] for subset in subsets for each in subset.get("addresses", ())]
        return len(found) == count and found

    admin.wait(rolled_out, TIMEOUT)
    return admin.wait(behind_the_service)


@pytest.mark.timeout(4 * TIMEOUT)
def test_install_use_and_upgrade(node_cluster, tmp_path):
    settings = {name: value for name, value in node_cluster.settings().items() if not name.endswith("_image")}
    settings |= {"pool_size": 0, "pod_pull_policy": "IfNotPresent", "replica_lease": 60}
    images = {name: node_cluster.image(name) for name in ("server", "kit", "base")}
    values = {"images": images, "replicas": 1, "settings": settings}
    with node_cluster.space(rbac=False) as space:
        helm.install(space, values)
        (first,) = replicas(space.admin, 1)
        key = base64.b64decode(
            space.admin.get("Secret", "sandlot-keys")["data"]["SANDLOT_ADMIN_KEY"]
        ).decode()

        command = sys.executable, "-m", "sandlot", "run", "--", "python3", "-c", "print(6*7)"
        env = environment(url=f"http://{first}:7070", api_key=key)
        ran = subprocess.run(command, env=env, cwd=tmp_path, capture_output=True, text=True)
        assert ran.stdout == "42\n", ran.stderr

        with Client(f"http://{first}:7070", key, timeout=TIMEOUT) as api:
            box = api.create()
            assert box.out("whoami; pwd; echo $LANG; sudo whoami").split() == [
                *(base_recipe.USER, base_recipe.WORKDIR, base_recipe.ENV["LANG"], "root")
            ]
            box.write("index.html", b"kept")
            box.spawn("python3 -m http.server 8000")

        settings["default_memory_mb"] = "1GiB"
        helm.upgrade(space, values)
        (second,) = replicas(space.admin, 1)
        assert second != first
        with Client(f"http://{second}:7070", key, timeout=TIMEOUT) as api:
            box = Box(api, box.created)
            preview = ok(box.get("/ports/8000"))["url"]
            assert preview.startswith(f"http://{second}:17070/")
            space.admin.wait(lambda: httpx.get(preview, trust_env=False, timeout=60).text == "kept")
            ok(box.post("/purge"))
        space.admin.wait(lambda: not space.admin.list("PersistentVolumeClaim"))
