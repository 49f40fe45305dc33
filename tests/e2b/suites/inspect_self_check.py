"""Inspect's conformance suite for sandboxes, through the E2B provider of inspect-sandboxes."""

import pytest
from inspect_ai.util._sandbox.self_check import *  # noqa: F403
from inspect_sandboxes.e2b._e2b import E2BSandboxEnvironment as Provider

pytestmark = pytest.mark.anyio

# What the provider does not pass on any server that keeps to E2B's protocol. Each must fail.
PROVIDER_LIMITS = {
    **dict.fromkeys(
        ("test_read_file_as_user", "test_write_file_as_user"), "its file calls have no `user` argument"
    ),
    **dict.fromkeys(
        (
            "test_read_file_not_allowed",
            "test_write_binary_file_without_permissions",
            "test_write_text_file_without_permissions",
        ),
        "it reads and writes as root",
    ),
    "test_exec_permission_error": "it never raises PermissionError for a command",
    "test_exec_as_nonexistent_user": "it lets the protocol's `unauthenticated` error through",
    "test_exec_timeout_not_raised_on_fast_signal_death": "it passes on the protocol's -1 for a signal",
}


@pytest.fixture(scope="module")
def anyio_backend():
    return "asyncio"


@pytest.fixture(scope="module")
async def shared_env():
    await Provider.task_init("self_check", None)
    environments = await Provider.sample_init("self_check", None, {})
    yield environments["default"]
    await Provider.sample_cleanup("self_check", None, environments, False)


@pytest.fixture
def sandbox_env(request, shared_env):
    if reason := PROVIDER_LIMITS.get(request.node.originalname):
        request.node.add_marker(pytest.mark.xfail(reason=reason, strict=True))
    return shared_env
