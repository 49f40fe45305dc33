"""The words that every layer shares: plain, immutable values and the errors."""
