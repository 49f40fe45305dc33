import asyncio
import base64
import hmac
import json
import time

import jwt
import pytest
from cryptography.hazmat.primitives import serialization
from cryptography.hazmat.primitives.asymmetric import ec, ed25519, rsa

from sandlot.core.auth.jwts import JwtVerifier
from sandlot.core.remote_cache import MIN_REFRESH_INTERVAL, STALE_GRACE
from sandlot.model.errors import SetupError, Unauthorized, Unavailable
from sandlot.model.identity import Caller, Owner, Scope
from sandlot.settings.load import load
from sandlot.settings.schema import Settings
from tests.support.client import expect_error, ok

SECRET = "s" * 64
PARTIES = {"jwt_issuer": "https://id.invalid", "jwt_audience": "sandlot"}
RSA = rsa.generate_private_key(65537, 2048)
EC = ec.generate_private_key(ec.SECP256R1())


def claims(**changes):
    usual = {"iss": "https://id.invalid", "aud": "sandlot", "sub": "team-a", "exp": time.time() + 3600}
    return {name: value for name, value in (usual | changes).items() if value is not None}


def token(key=SECRET, algorithm="HS256", kid=None, **changes):
    return jwt.encode(claims(**changes), key, algorithm, {"kid": kid} if kid else None)


def published(key, algorithm, **more):
    return jwt.get_algorithm_by_name(algorithm).to_jwk(key.public_key(), as_dict=True) | more


def verifier(now=time.time, **settings):
    return JwtVerifier(Settings(**PARTIES, **settings), now).verify


async def test_claims_give_the_principal_the_organisation_and_the_scopes():
    verify = verifier(jwt_secret=SECRET)
    caller = await verify(token(org_id="acme", scope="openid read:sandbox", aud=["other", "sandlot"]))
    assert caller == Caller(Owner("team-a", "acme"), frozenset([Scope.READ]))
    assert await verify(token()) == Caller(Owner("team-a"), frozenset())

    names = {"jwt_principal_claim": "uid", "jwt_org_claim": "tid", "jwt_scopes_claim": "scp"}
    verify = verifier(jwt_secret=SECRET, jwt_default_scopes="read:sandbox, write:sandbox", **names)
    assert await verify(token(uid="u", tid="t", scp=["exec:sandbox"])) == Caller(
        Owner("u", "t"), {Scope.EXEC}
    )
    assert (await verify(token(uid="u"))).scopes == {Scope.READ, Scope.WRITE}
    assert (await verify(token(uid="u", scp=""))).scopes == set()


@pytest.mark.parametrize(
    "changes",
    [
        *({"exp": value} for value in (None, 1, "soon", float("inf"), [1])),
        *({"iss": value} for value in (None, "https://id", "https://id.invalid/")),
        *({"aud": value} for value in (None, "sand", [])),
        *({"sub": value} for value in (None, "", "@operator", "@system", 7, "a\nb", "a" * 257)),
        {"nbf": 2**33},
        {"org_id": ["acme"]},
        {"scope": {"read:sandbox": False}},
        {"key": "t" * 64},
        {"key": None, "algorithm": "none"},
        {"key": RSA, "algorithm": "RS256"},
    ],
    ids=lambda changes: "-".join(changes),
)
async def test_a_wrong_token_is_refused(changes):
    with pytest.raises(Unauthorized):
        await verifier(jwt_secret=SECRET)(token(**changes))


async def test_a_published_key_serves_only_the_algorithm_that_it_is_for(new_peer):
    edwards = ed25519.Ed25519PrivateKey.generate()
    keys = [
        {"kty": "RSA", "n": 5},
        {"kty": "oct", "kid": "oct", "k": base64.urlsafe_b64encode(SECRET.encode()).decode()},
        published(RSA, "RS256", kid="rsa", alg="RS256"),
        published(RSA, "RS256", kid="sealing", use="enc"),
        published(EC, "ES256", kid="ec"),
        published(edwards, "EdDSA"),
    ]
    verify = verifier(jwt_jwks_url=new_peer((200, {"keys": keys})).url)
    for good in (
        token(RSA, "RS256", "rsa"),
        token(RSA, "RS256"),
        token(EC, "ES256", "ec"),
        token(edwards, "EdDSA"),
    ):
        assert (await verify(good)).name == "team-a"

    def part(data):
        return base64.urlsafe_b64encode(data).rstrip(b"=")

    pem = RSA.public_key().public_bytes(
        serialization.Encoding.PEM, serialization.PublicFormat.SubjectPublicKeyInfo
    )
    head = part(b'{"alg":"HS256","kid":"rsa"}') + b"." + part(json.dumps(claims()).encode())
    confused = (head + b"." + part(hmac.digest(pem, head, "sha256"))).decode()
    others = (
        token(kid="oct"),
        token(RSA, "PS256", "rsa"),
        token(RSA, "RS256", "ec"),
        token(RSA, "RS256", "sealing"),
    )
    for bad in confused, *others, "a.b.c", "é.é.é":
        with pytest.raises(Unauthorized):
            await verify(bad)


async def test_keys_are_cached_follow_a_rotation_and_survive_a_short_outage(new_peer, clock):
    peer = new_peer((200, {"keys": [published(RSA, "RS256", kid="old")]}))
    verify = verifier(clock, jwt_jwks_url=peer.url)
    old, new = token(RSA, "RS256", "old"), token(EC, "ES256", "new")
    await asyncio.gather(*(verify(old) for _ in range(10)))
    for number in range(20):
        with pytest.raises(Unauthorized):
            await verify(token(EC, "ES256", str(number)))
    assert len(peer.requests) == 1

    peer.answer = 200, {"keys": [published(EC, "ES256", kid="new")]}
    clock.now += MIN_REFRESH_INTERVAL
    await verify(new)
    with pytest.raises(Unauthorized):
        await verify(old)

    peer.answer = 200, b"<html>"
    clock.now += 300
    for _ in range(10):
        await verify(new)
    assert len(peer.requests) == 3
    clock.now += STALE_GRACE
    with pytest.raises(Unavailable):
        await verify(new)


@pytest.mark.parametrize(
    "settings",
    [
        {"jwt_secret": SECRET},
        PARTIES,
        {**PARTIES, "jwt_secret": "too-short"},
        {**PARTIES, "jwt_jwks_url": "id"},
    ],
)
def test_settings_that_would_leave_a_check_out_are_refused(settings):
    with pytest.raises(SetupError, match="jwt_") as caught:
        load(environ={f"SANDLOT_{name.upper()}": value for name, value in settings.items()})
    assert SECRET not in str(caught.value)


def test_a_token_is_a_tenant_of_the_api_and_never_the_operator(server, start_server):
    assert "JWT" in expect_error(server.client(token()).get("/v1/me"), 401)["message"]
    server = start_server(**PARTIES, jwt_secret=SECRET)
    tenant = server.client(token(scope=" ".join(Scope)))
    box = tenant.create()
    assert server.client(server.client().new_key("team-a")).ids() == [box.id]
    assert ok(tenant.get("/v1/me"))["operator"] is False
    expect_error(tenant.get("/v1/keys"), 403)
    expect_error(server.client(token()).get("/v1/sandboxes"), 403, "missing_scope")
    assert "expired" in expect_error(server.client(token(exp=1)).get("/v1/me"), 401)["message"]
