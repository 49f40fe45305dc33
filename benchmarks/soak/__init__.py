"""Soak test: clients of every API keep working while the server and agents are killed and the disk fills."""
