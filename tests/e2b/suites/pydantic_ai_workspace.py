"""pydantic-ai's conformance suite for workspaces, through the E2B back end of pydantic-ai-harness."""

import pytest
from pydantic_ai.workspaces.conformance import WorkspaceBackendSuite
from pydantic_ai_harness.e2b_sandbox import E2BSandboxBackend


async def destroy(backend):
    if backend.ref:
        await (await backend.get_sandbox()).kill()


@pytest.fixture(scope="module")
def anyio_backend():
    return "asyncio"


class TestE2b(WorkspaceBackendSuite):
    @pytest.fixture(scope="class")
    @classmethod
    async def backend(cls):
        backend = E2BSandboxBackend()
        yield backend
        await destroy(backend)

    @pytest.fixture
    async def fresh_backend(self):
        made = []
        yield lambda: made.append(E2BSandboxBackend()) or made[-1]
        for backend in made:
            await destroy(backend)

    @pytest.fixture
    def attach_backend(self):
        return lambda ref: E2BSandboxBackend(ref=ref)

    @pytest.fixture
    def destroy_environment(self):
        return destroy

    @pytest.fixture
    def filesystem_honors_shell_permissions(self):
        return False  # the suite itself names E2B's file calls as the exception
