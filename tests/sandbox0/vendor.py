"""The vendor's own client, and plain HTTP for requests that it cannot send."""

import sys

from tests.support.vendors import python_packages, updatable_pins

RELEASE = ("sandbox0==0.1.5", "python-dateutil==2.9.0.post0")
NEWEST = updatable_pins("sandbox0[openai-agents,deepagents]==0.10.4")

sys.path.append(str(python_packages(*RELEASE)))

from sandbox0 import APIError, Client  # noqa: E402
from sandbox0.apispec import models  # noqa: E402
from sandbox0.models import ExposedPort  # noqa: E402
from sandbox0.sandbox import CmdOptions, RunOptions  # noqa: E402

__all__ = ["APIError", "Client", "CmdOptions", "ExposedPort", "RunOptions", "models"]


def data(response, status=200):
    assert response.status_code == status, response.text
    assert set(response.json()) == {"success", "data"} and response.json()["success"] is True
    return response.json()["data"]


def expect_error(response, status, code):
    error = response.json()["error"]
    assert (response.status_code, response.json()["success"], error["code"]) == (status, False, code), error
    assert error["message"] and response.headers["x-request-id"]
    return error


def claim(sdk, template="default", **config):
    return sdk.sandboxes.claim(template, models.SandboxConfig.from_dict(config))


def context(sandbox, **body):
    return sandbox.create_context(models.CreateContextRequest.from_dict(body))


def path(sandbox, rest=""):
    return f"/api/v1/sandboxes/{sandbox.id}{rest}"
