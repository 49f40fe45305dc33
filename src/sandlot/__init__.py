"""Sandlot: self-hosted Linux sandboxes for AI agents."""
