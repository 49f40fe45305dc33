"""Coding agents, run as tasks in a sandbox."""
