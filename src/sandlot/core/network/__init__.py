"""The network: policies on the way out, and previews on the way in."""
