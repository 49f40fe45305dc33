"""A sandbox's logs, metrics and listening ports."""
