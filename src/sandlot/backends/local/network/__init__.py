"""Connecting a container to the egress gateway."""
