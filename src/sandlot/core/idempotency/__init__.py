"""Safe retries of requests that create something."""
