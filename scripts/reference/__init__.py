"""Generates the manual's reference pages from the code. `scripts/docs` runs it."""
