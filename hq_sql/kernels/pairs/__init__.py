"""Sketches of two columns: an ordinary sketch of each, and a table of counts for how their ranks go together.

Each axis of the table is cut into strips of neighbouring values. The invariant is that a strip is either
light or holds a single value. Edges between strips stay where they are until a strip breaks it, so adding
rows leaves the old counts alone, and a running total does not drift. The margins only tell how the values
lie within a strip.

Start with `records.py`, then `counting.py` for how rows and sketches go in, and `answers.py` for what comes
out. Only `margins.py` calls the kernels of ordinary sketches.
"""
