"""Tenants' quotas, and admission control."""
