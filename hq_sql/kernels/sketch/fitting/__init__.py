"""A tally becomes the body of a stored sketch here: exact values, a grid, a series or a histogram.

Whichever it gets fits the byte budget, and its stored bounds cover both the tally's margins and the error of
the fit. Start with `finish.py`, which chooses the body. `gridding.py` fits a grid, `fit.py` a series,
`running_total.py` the histogram of a total that is added to, and `buckets.py` that of a user's buckets.
"""
