import warnings

import pytest

pytest.register_assert_rewrite("tests.sandbox0.vendor")


@pytest.fixture
def http(new_tenant):
    return new_tenant()


@pytest.fixture
def connect(monkeypatch):
    """A factory for the vendor's client, with the URL and key of a plain HTTP client."""
    from tests.sandbox0.vendor import Client

    def connect(http, url=None):
        made.append(Client(token=http.key, base_url=url or str(http.base_url), timeout=120, verify_ssl=False))
        return made[-1]

    made = []
    warnings.filterwarnings(
        "ignore", r"connect\(\) must be used as a context manager"
    )  # the client's own use
    monkeypatch.setenv("no_proxy", "*")
    yield connect
    for client in made:
        client.close()


@pytest.fixture
def sdk(connect, http):
    return connect(http)


@pytest.fixture
def sandbox(sdk):
    return sdk.sandboxes.claim("default")
