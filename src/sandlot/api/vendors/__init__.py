"""Adapters for other vendors' APIs. Each package with an `API` is served."""
