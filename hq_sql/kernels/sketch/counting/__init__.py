"""Rows and stored sketches go into a state's tally here.

The tally holds the weight at and between rising knots. Its invariant is that the true weight under each knot
lies within that knot's margins, whatever the order of the input. Start with `accumulate.py` for rows, or with
`merge.py` for sketches.
"""
