"""Where records are kept. `interface` is the contract; the rest are ways to meet it."""
