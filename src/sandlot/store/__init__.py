"""Storage for records. `interface` defines the store, and the other modules implement it on SQLite."""
