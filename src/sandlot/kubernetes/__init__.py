"""The backend, the store and the coordinator for Kubernetes, and the client that they share."""
