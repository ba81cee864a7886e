"""Rows and stored sketches into a tally."""
