"""Webhooks, and the in-sandbox events that are collected only for them."""
