"""Sketches: count values, fit a series, write and read the bytes, merge and answer."""
