import threading
from contextlib import ExitStack
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer

import pytest

from tests.support.registry import LOGIN, OciImage, busybox, running_registry
from tests.support.server import running_server


class StallingRegistry(ThreadingHTTPServer):
    """A registry that never sends a manifest, or that redirects its clients to `redirect`."""

    redirect = None

    def __init__(self):
        self.asked, self.hung_up = [], []
        super().__init__(("127.0.0.1", 0), StallingHandler)
        self.address = f"127.0.0.1:{self.server_port}"
        threading.Thread(target=self.serve_forever, args=[0.05], daemon=True).start()

    def __exit__(self, *_):
        self.shutdown()
        self.server_close()


class StallingHandler(BaseHTTPRequestHandler):
    def do_GET(self):
        if self.path == "/v2/":
            self.send_response(200)
        elif "/moved/" in self.path:
            self.send_response(307)
            self.send_header("Location", f"http://{self.server.redirect}/v2/elsewhere")
        else:
            self.server.asked.append(self.path)
            self.rfile.read(1)
            self.server.hung_up.append(self.path)
            return
        self.end_headers()

    def log_message(self, *_):
        pass


@pytest.fixture(scope="package")
def registry():
    with running_registry() as registry:
        yield registry


@pytest.fixture(scope="package")
def locked():
    with running_registry(LOGIN) as registry:
        yield registry


@pytest.fixture(scope="package")
def mock():
    with StallingRegistry() as mock:
        yield mock


@pytest.fixture
def unlisted():
    with StallingRegistry() as mock:
        yield mock


@pytest.fixture(scope="package")
def small(registry):
    return registry.push("small:1", OciImage(busybox(), Env=["PATH=/bin", "FROM_IMAGE=yes"]))


@pytest.fixture(scope="package")
def site(registry, locked, mock):
    """A server configured for the test registries."""
    with running_server(
        registries_insecure=f"{registry.address} {locked.address} {mock.address}",
        registry_mirrors=f"docker.io={registry.address}/hub",
        max_image_gb="64MiB",
        quota_ephemeral=8,
        quota_disk_gb=100,
    ) as server:
        yield server


@pytest.fixture
def join(site):
    """A factory for a new tenant's client on that server. Its sandboxes are deleted after the test."""

    def clear(client):
        for id in client.ids():
            client.post(f"/v1/sandboxes/{id}/purge")

    def make(**key):
        client = site.client(site.client().new_key(**key))
        stack.callback(clear, client)
        return client

    with ExitStack() as stack:
        yield make


@pytest.fixture
def tenant(join):
    return join()
