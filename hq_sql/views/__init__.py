"""Other forms of a sketch: plots, a SciPy distribution and safe text."""
