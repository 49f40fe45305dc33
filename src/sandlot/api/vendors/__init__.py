"""Adapters for other vendors' APIs. The server serves each package that defines `API`."""
