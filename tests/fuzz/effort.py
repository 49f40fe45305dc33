"""How long to search. docs/guides/testing.md explains the two variables."""

import os
import secrets

EFFORT = int(os.environ.get("FUZZ_EFFORT") or 1)
# The quick run is the same each time. A longer one is there to try something new.
SEED = int(os.environ.get("FUZZ_SEED") or (1 if EFFORT == 1 else secrets.randbelow(2**31 - 1) + 1))
TIMEOUT = 600 * EFFORT
REPRODUCE_HINT = f"To repeat this run: FUZZ_EFFORT={EFFORT} FUZZ_SEED={SEED}"
