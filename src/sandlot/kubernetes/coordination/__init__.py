"""Coordinates replicas with Leases. Each replica renews its own Lease, and each lock is a Lease too."""
