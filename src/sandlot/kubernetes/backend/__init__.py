"""Machines as PVCs, and compute as Pods. Any number of servers may share them."""
