"""Tenants' secrets, and their delivery to sandboxes."""
