"""Starting a container: the OCI spec, the seccomp profile, the agent's kit and the OCI runtime."""
