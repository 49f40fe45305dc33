"""The servers that share a store: who leads, and who holds which lock. One server alone is a fleet too."""
