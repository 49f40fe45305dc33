"""Mutual authentication of a server and an agent over TCP, with a shared token. Both use this module.

    server: nonce     agent: nonce, proof     server: proof     and then the frames of `protocol`

The token is never sent, and the server sends no proof to a peer that has not authenticated.
"""

from __future__ import annotations

from _blake2 import blake2b

PORT = 4979
SIZE = 32  # bytes, of a nonce and of a proof
AGENT, SERVER = b"agent 1", b"server 1"


def proof(token: bytes, prover: bytes, servers_nonce: bytes, agents_nonce: bytes) -> bytes:
    return blake2b(servers_nonce + agents_nonce, digest_size=SIZE, key=token, person=prover).digest()
