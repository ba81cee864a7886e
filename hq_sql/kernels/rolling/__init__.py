"""Rolling quantiles and ranks: an answer after each row of a stream, from a state of fixed size.

There are three methods. `decayed.py` is the exponentially weighted quantile of the past, `adaptive/` predicts
the next value, and `paper.py` is the estimator as published. For each, an answer depends only on the rows
up to it, and never on how they were split into calls, on checkpoints between them, or on which other
quantiles are asked.

Start with `roller.py`, which takes rows through the first two for every engine. Python reaches it by
`exports.py` with arrays, and by `single.py` with one float.
"""
