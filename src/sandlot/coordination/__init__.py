"""Leader election and locks among the replicas that share a store. A single server uses the defaults."""
