"""From a tally to the body of a stored sketch."""
