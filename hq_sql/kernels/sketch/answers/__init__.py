"""The answers of a stored sketch."""
