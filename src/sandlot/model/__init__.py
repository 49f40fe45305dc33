"""Immutable value types and errors that all layers share."""
