from contextlib import contextmanager

import pytest

from tests.rootless.account import temporary_account
from tests.support import host
from tests.support.server import Server


@pytest.fixture
def account():
    with temporary_account() as account:
        yield account


@contextmanager
def serving(account, **settings):
    """Run a rootless server. Afterwards, assert that it leaked nothing and logged no exception."""
    wrapper = [*account.wrapper, "env", f"HOME={account.home}"]
    account.fill_cache()
    server = Server(account.home, {"cache_dir": account.cache, "quota_ephemeral": 9, **settings}, wrapper)
    try:
        yield server.start()
    finally:
        server.close()
    assert host.leaked_resources(server.data_dir) == {}
    assert [line["exception"] for line in server.log() if "exception" in line] == []


@pytest.fixture(scope="module")
def server():
    with temporary_account() as account, serving(account) as server:
        server.account = account
        yield server
