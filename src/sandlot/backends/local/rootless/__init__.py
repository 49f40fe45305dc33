"""Running without root: the user namespace, and the watcher that enforces limits by polling."""
