"""Authentication: API keys, JWTs and signed tokens."""
