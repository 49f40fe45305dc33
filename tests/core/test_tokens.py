"""Tokens that earlier releases signed stay valid, and no altered token is."""

from types import SimpleNamespace
from uuid import UUID

import pytest
from hypothesis import given
from hypothesis import strategies as st

from sandlot.core.auth.access_tokens import AccessTokens
from sandlot.core.auth.resource_tokens import ResourceTokens
from sandlot.core.auth.signer import TokenSigner
from sandlot.core.context import Context
from sandlot.core.network.preview_tokens import PreviewTokens
from sandlot.model.errors import Unauthorized
from sandlot.model.identity import Caller, Owner, Scope
from sandlot.settings.schema import Settings
from tests.store.samples import record

SETTINGS = Settings(secret_key="s" * 32)
CALLER = Caller(Owner("ada", "acme"), frozenset([Scope.READ, Scope.EXEC]))
SANDBOX = record(id=UUID(int=7), owner=CALLER.owner, created_at=1000.5)

# Signed by the release 74e7dd5.
ACCESS = "sla_AAAAAAAAAAAAAAAAAAAABwVaNyFZLRBeWOUC8O1oCx-WPdDTT3JE"
PREVIEW = "slp_H0AAAAAAAAAH0NTXn4XZy85hqX3bejgipcV6v5Rq"
RESOURCE = (
    "slg_WyJhZGEiLCAiYWNtZSIsIFsiZXhlYzpzYW5kYm94IiwgInJlYWQ6c2FuZGJveCJdLCBudWxsXQ"
    ".niGQMIw4YaQznLZYClfvkbvuH_3grReMj7XJ1cKWYIQ"
)


async def get_sandbox(id):
    return SANDBOX if id == SANDBOX.id else None


CONTEXT = Context(SETTINGS, SimpleNamespace(get=get_sandbox), backend=None)


async def test_released_tokens_are_valid():
    assert AccessTokens(CONTEXT).issue(CALLER, SANDBOX) == ACCESS
    assert await AccessTokens(CONTEXT).verify(ACCESS) == (CALLER, SANDBOX)
    assert PreviewTokens(SETTINGS).sign(SANDBOX, 8000, 2000) == PREVIEW
    assert [PreviewTokens(SETTINGS).expiry(PREVIEW, SANDBOX, port) for port in (8000, 8001)] == [2000, 0]
    for token in RESOURCE, ResourceTokens(CONTEXT).issue(CALLER, "volume 1"):
        assert ResourceTokens(CONTEXT).verify(token, "volume 1") == CALLER
        for wrong in (token, "volume 2"), (f"{token}é", "volume 1"), (token[:-1], "volume 1"):
            with pytest.raises(Unauthorized):
                ResourceTokens(CONTEXT).verify(*wrong)


@given(st.binary(max_size=40), st.integers(0, 200), st.text(max_size=2))
def test_only_the_signed_token_verifies(claims, position, replacement):
    signer = TokenSigner(SETTINGS, "test", "t_", 20)
    token = signer.sign(claims, ["subject"])
    assert (signer.verify(token, ["subject"]), signer.verify(token, ["other"])) == (claims, None)
    altered = token[:position] + replacement + token[position + 1 :]
    assert (signer.verify(altered, ["subject"]) is None) is (altered != token)
