"""SeaCloud's API over plain HTTP, for what its SDK hides or will not send."""

from datetime import datetime
from uuid import UUID

from tests.support.client import expect_error

SDK = ["seacloud-sandbox==0.3.4"]
ROOT = "/seacloud"


def expect_seacloud_error(response, status, code=None):
    """Assert that the response is this error, in SeaCloud's envelope. Return its message."""
    error = expect_error(response, status, status)
    assert error["error"]["details"] == error["message"]
    assert code in (None, error["error"]["code"]), error
    return error["message"]


def seconds(time):
    return datetime.fromisoformat(time).timestamp()


def path_of(view):
    return f"{ROOT}/sandboxes/{view['sandboxID']}"


def native_path(sandbox_id):
    return f"/v1/sandboxes/{UUID(sandbox_id.removeprefix('sandbox_'))}"


def runtime(server, view):
    """A client of the sandbox's runtime, with its token and no key."""
    client = server.client(None)
    client.base_url = view["envdUrl"]
    client.headers["X-Access-Token"] = view["envdAccessToken"]
    return client
