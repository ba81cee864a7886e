"""What all sketch kernels share: their records, and the arithmetic of CDFs, lattices and rank limits.

A CDF is always a `Line`: points that never fall in x or in rank, where ranks are weights and not shares.
Start with `records.py`, which defines the data, and `scratch.py`, which lists what each stage works with.
"""
