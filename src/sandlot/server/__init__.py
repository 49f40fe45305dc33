"""The server as a process: its data directory, listeners, log, start and end."""
