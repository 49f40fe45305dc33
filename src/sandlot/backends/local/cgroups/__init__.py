"""Resource limits, freezing and killing, with cgroup v1 or v2."""
