"""Runs a private Docker Engine for the benchmark, separate from any that the host runs."""

import os
import shutil
import subprocess
import sys
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

from benchmarks.engines import IMAGE, Docker
from tests.support.waiting import until


@contextmanager
def running_docker(directory: Path, rootfs: Path, first_id: int) -> Iterator[Docker]:
    """Start dockerd with its own network and mount namespaces, socket and cgroups, and import `rootfs`."""
    if not shutil.which("dockerd"):
        sys.exit("This benchmark needs Docker Engine. Install it (apt-get install docker.io), and try again.")
    socket, cgroup = directory / "docker.sock", f"docker-benchmark-{os.getpid()}"
    (directory / "daemon.json").write_text("{}")
    daemon = [
        "dockerd",
        f"--host=unix://{socket}",
        f"--data-root={directory}/data",
        f"--cgroup-parent={cgroup}",
    ]
    daemon += [f"--config-file={directory}/daemon.json", "--exec-opt=native.cgroupdriver=cgroupfs"]
    prepare = 'mount -t tmpfs run /run && ip link set lo up && exec "$@"'
    with (
        (directory / "log").open("wb") as log,
        subprocess.Popen(
            ["unshare", "--net", "--mount", "sh", "-c", prepare, "sh", *daemon], stderr=log, stdout=log
        ) as process,
    ):
        try:
            until(lambda: socket.exists() or process.poll() is not None)
            assert process.poll() is None, (directory / "log").read_text()
            docker = Docker(socket)
            driver = docker.http.call("GET", "/info")["Driver"]
            assert driver.startswith("overlay"), f"Docker fell back to the slow storage driver {driver}"
            _import_image(docker, rootfs, first_id, directory)
            yield docker
        finally:
            process.terminate()
            process.wait()
            for path, _, _ in os.walk("/sys/fs/cgroup", topdown=False):
                if cgroup in path:
                    with suppress(OSError):
                        os.rmdir(path)


def _import_image(docker: Docker, rootfs: Path, first_id: int, directory: Path) -> None:
    # Sandlot's copy of the image has its file owners shifted for user namespaces. Shift them back.
    ids = directory / "ids"
    ids.write_text("".join(f"+{first_id + id} +{id}\n" for id in [*range(1001), 65534]))
    tar = [
        "tar",
        "--warning=no-file-changed",
        "--numeric-owner",
        f"--owner-map={ids}",
        f"--group-map={ids}",
        "-cC",
        str(rootfs),
        ".",
    ]
    with subprocess.Popen(tar, stdout=subprocess.PIPE) as archive:
        pipe = archive.stdout
        assert pipe
        pieces = iter(lambda: pipe.read(1 << 20), b"")
        docker.http.upload(f"/images/create?fromSrc=-&repo={IMAGE}", pieces)
