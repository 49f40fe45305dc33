"""Running commands and terminals in a sandbox."""
