"""A volume provisioner that runs on the node. Each PVC gets an empty directory, deleted with the PVC."""

import base64
import json
import shutil
import ssl
import threading
import time
import urllib.error
import urllib.request
from pathlib import Path

CLASS = "standard"
VOLUMES = Path("/volumes")

config = json.loads(Path("/node/kubeconfig").read_text())
server, user = config["clusters"][0]["cluster"], config["users"][0]["user"]
trust = ssl.create_default_context(cadata=base64.b64decode(server["certificate-authority-data"]).decode())


def send(method, path, body=None):
    headers = {"Authorization": f"Bearer {user['token']}", "Content-Type": "application/json"}
    url, data = f"{server['server']}/api/v1/{path}", body and json.dumps(body).encode()
    return urllib.request.urlopen(urllib.request.Request(url, data, headers, method=method), context=trust)


def provision(claim):
    metadata, spec = claim["metadata"], claim["spec"]
    # A PVC with a dataSource needs CSI. An empty volume would be mistaken for the copy.
    if spec.get("volumeName") or spec.get("dataSource") or spec.get("storageClassName") != CLASS:
        return
    directory = VOLUMES / metadata["uid"]
    directory.mkdir(parents=True, exist_ok=True)
    directory.chmod(0o777)
    volume = {
        "storageClassName": CLASS,
        "accessModes": spec["accessModes"],
        "capacity": spec["resources"]["requests"],
        "claimRef": {key: metadata[key] for key in ("namespace", "name", "uid")},
        "hostPath": {"path": str(directory), "type": "Directory"},
    }
    send("POST", "persistentvolumes", {"metadata": {"name": metadata["uid"]}, "spec": volume}).close()


def reclaim(volume):
    metadata = volume["metadata"]
    if volume["status"].get("phase") == "Released" and "deletionTimestamp" not in metadata:
        shutil.rmtree(VOLUMES / metadata["name"], ignore_errors=True)
        send("DELETE", f"persistentvolumes/{metadata['name']}").close()


def watch(resource, handle):
    """Watch forever. Each new watch starts with all existing objects, which retries earlier failures."""
    while True:
        try:
            with send("GET", f"{resource}?watch=true") as changes:
                for change in map(json.loads, changes):
                    try:
                        if change["type"] in ("ADDED", "MODIFIED"):
                            handle(change["object"])
                    except urllib.error.HTTPError as error:
                        if error.code not in (404, 409):  # done already
                            raise
        except Exception as error:
            print(f"volumes: {resource}: {error!r}", flush=True)
        time.sleep(2)


threading.Thread(target=watch, args=("persistentvolumes", reclaim)).start()
watch("persistentvolumeclaims", provision)
