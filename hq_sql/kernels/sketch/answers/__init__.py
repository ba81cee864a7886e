"""Quantiles, CDFs, densities, bounds and distances from a stored sketch.

Every answer is read from the one CDF that `format.render` draws, so they agree with each other, and the two
caches never change one. Start with `questions.py`, which every engine calls, and then `query.py`.
"""
