"""Images, and the templates that are built on them."""
