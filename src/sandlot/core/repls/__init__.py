"""Interactive interpreters on a terminal."""
