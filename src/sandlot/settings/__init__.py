"""The server's settings, and parsers for configuration files, sizes and durations."""
