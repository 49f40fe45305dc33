import subprocess

import pytest

from tests.previews import preview_requests
from tests.support.packages import ensure_installed


@pytest.fixture
def web():
    with preview_requests.preview_client() as client:
        yield client


@pytest.fixture(scope="module")
def site(idle_box):
    return preview_requests.serve(idle_box)


@pytest.fixture(scope="module")
def pem(tmp_path_factory):
    ensure_installed(openssl="openssl")
    directory = tmp_path_factory.mktemp("tls")
    for command in (
        "req -x509 -newkey ec -pkeyopt ec_paramgen_curve:P-256 -nodes -keyout key -out cert -subj /CN=test"
        " -addext subjectAltName=IP:127.0.0.1,DNS:*.previews.test",
        "ec -in key -aes128 -passout pass:secret -out locked",
        "ecparam -genkey -name prime256v1 -out other",
    ):
        subprocess.run(["openssl", *command.split()], cwd=directory, check=True, capture_output=True)
    return directory
