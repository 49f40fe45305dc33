import pytest

from tests.support.server import ADMIN_KEY, environment


@pytest.fixture(scope="package")
def mcp_helpers():
    """Loaded late, since the MCP SDK is slow to import and every run of the tests reads this file."""
    from tests.mcp import client as mcp_helpers

    return mcp_helpers


@pytest.fixture(scope="package")
def env(server):
    return environment(url=server.url, api_key=ADMIN_KEY)


@pytest.fixture(scope="package")
def url(mcp_helpers, server):
    """The URL of `sandlot mcp --listen`, which could find the admin key in two ways but must not."""
    env = environment(data_dir=server.data_dir, admin_key=ADMIN_KEY, api_key=ADMIN_KEY)
    with mcp_helpers.listening(env, "--allow-host", "mcp.internal") as (url, _):
        yield url


# Before 2026 the protocol has a handshake and sessions, and a call is cancelled in another way.
@pytest.fixture(scope="package", params=["stdio auto", "stdio legacy", "http auto", "http legacy"])
async def client(request, mcp_helpers, env, url):
    transport, mode = request.param.split()
    stdio = transport == "stdio"
    client = (
        mcp_helpers.over_stdio(env, mode=mode) if stdio else mcp_helpers.over_http(url, ADMIN_KEY, mode=mode)
    )
    async with mcp_helpers.enter_in_task(client):
        yield client


@pytest.fixture(scope="package")
async def one_client(mcp_helpers, url):
    """One client, for behavior that does not depend on the transport."""
    async with mcp_helpers.enter_in_task(mcp_helpers.over_http(url, ADMIN_KEY)) as client:
        yield client


@pytest.fixture
def model(mcp_helpers, one_client, box):
    return mcp_helpers.ToolCaller(one_client, sandbox=box.id)
