"""From an order to a running sandbox."""
