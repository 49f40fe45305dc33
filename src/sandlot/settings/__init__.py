"""The server's settings, and reading what people write: files, sizes and durations."""
