"""The server process: its data directory, listeners, logging, startup and shutdown."""
