"""Webhooks, and the events from inside a sandbox that only they ask for."""
