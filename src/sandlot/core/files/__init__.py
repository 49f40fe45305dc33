"""File operations in a sandbox."""
