"""What runs sandboxes. `interface` is the contract; each folder here is one way to meet it."""
