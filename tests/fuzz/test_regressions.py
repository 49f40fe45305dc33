"""Regression tests for bugs that only a long fuzzing run would find again."""

import pytest

from tests.support.client import ok

pytestmark = pytest.mark.slow


def test_a_time_past_the_year_9999_does_not_break_listings(new_tenant):
    tenant = new_tenant()
    body = {"name": "a", "variable": "A", "value": "secret", "expires_at": "9999-12-31T23:59:59-23:59"}
    ok(tenant.post("/v1/credentials", json=body))
    assert ok(tenant.get("/v1/credentials"))[0]["expires_at"] == "9999-12-31T23:59:59.000Z"
