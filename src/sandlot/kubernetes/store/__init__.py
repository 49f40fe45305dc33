"""The store of several replicas: a Kubernetes cluster, and nothing else."""
