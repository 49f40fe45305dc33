import importlib

import pytest

from tests.seacloud.client import ROOT, SDK
from tests.support.client import ok
from tests.support.vendors import python_packages


@pytest.fixture
def tenant(new_tenant):
    return new_tenant()


@pytest.fixture
def create(tenant):
    """Makes a sandbox of `tenant`, and returns the answer. Arguments are the body."""
    return lambda **body: ok(tenant.post(f"{ROOT}/sandboxes", json={"waitReady": True, **body}))


@pytest.fixture
def sdk(server, tenant, monkeypatch):
    """The vendor's package, aimed at the test server as `tenant`. It needs only the standard library."""
    monkeypatch.syspath_prepend(python_packages(*SDK))
    monkeypatch.setenv("SEACLOUD_BASE_URL", server.url + ROOT)
    monkeypatch.setenv("SEACLOUD_API_KEY", tenant.key)
    monkeypatch.setenv("no_proxy", "*")
    return importlib.import_module("sandbox")


@pytest.fixture
def control(sdk):
    return importlib.import_module("sandbox._client").GatewayClient()


@pytest.fixture
def sandbox(sdk):
    return sdk.Sandbox.create("base", waitReady=True)
