"""The Kubernetes API client that the backend, the store and the coordinator share."""
