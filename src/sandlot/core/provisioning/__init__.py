"""Cloning repositories and running scripts in a new sandbox."""
