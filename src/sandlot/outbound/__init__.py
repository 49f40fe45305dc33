"""The server's outgoing requests: to webhook receivers, a JWKS endpoint and a quota source."""
