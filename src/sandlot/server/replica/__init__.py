"""The parts of the server that only a Kubernetes replica needs. A local server does not import them."""
