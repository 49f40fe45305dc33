"""The Kubernetes backend: a machine is a PVC, plus a Pod while it runs. All replicas share them."""
