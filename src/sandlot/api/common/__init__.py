"""What every API needs of HTTP: callers, bodies, streams and errors."""
