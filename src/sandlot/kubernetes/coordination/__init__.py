"""Replicas on a cluster. Each has a Lease that it renews, and each lock is a Lease that names its holder."""
