"""The store that replicas share. It keeps all records in Kubernetes objects."""
