"""Talking to a Kubernetes API server: what the store and the backend on a cluster share."""
