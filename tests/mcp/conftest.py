import pytest

from tests.support.server import ADMIN_KEY, environment


@pytest.fixture(scope="package")
def driving():
    """Loaded late, since the MCP SDK is slow to import and every run of the tests reads this file."""
    from tests.mcp import client as driving

    return driving


@pytest.fixture(scope="package")
def env(server):
    return environment(url=server.url, api_key=ADMIN_KEY)


@pytest.fixture(scope="package")
def url(driving, server):
    """Of `sandlot mcp --listen`, with the operator's key within its reach in both ways."""
    env = environment(data_dir=server.data_dir, admin_key=ADMIN_KEY, api_key=ADMIN_KEY)
    with driving.listening(env, "--allow-host", "mcp.internal") as (url, _):
        yield url


# Before 2026 the protocol has a handshake and sessions, and a call is cancelled in another way.
@pytest.fixture(scope="package", params=["stdio auto", "stdio legacy", "http auto", "http legacy"])
async def client(request, driving, env, url):
    transport, mode = request.param.split()
    stdio = transport == "stdio"
    client = driving.over_stdio(env, mode=mode) if stdio else driving.over_http(url, ADMIN_KEY, mode=mode)
    async with driving.enter_in_task(client):
        yield client


@pytest.fixture(scope="package")
async def one_client(driving, url):
    """For what no transport changes."""
    async with driving.enter_in_task(driving.over_http(url, ADMIN_KEY)) as client:
        yield client


@pytest.fixture
def model(driving, one_client, box):
    return driving.ToolCaller(one_client, sandbox=box.id)
