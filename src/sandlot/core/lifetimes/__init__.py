"""A sandbox that exists: its states, its clocks, and what ends it."""
