"""Creating sandboxes, and their lifecycle: states, deadlines and recovery."""
