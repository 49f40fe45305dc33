"""The server as a client of other services: webhook receivers, a JWKS and a quota source."""
