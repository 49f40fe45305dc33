"""Warm pools: machines that are started ahead of time."""
