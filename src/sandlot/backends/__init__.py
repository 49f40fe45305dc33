"""Backends run sandboxes. `interface` defines the contract, and each subpackage implements it."""
