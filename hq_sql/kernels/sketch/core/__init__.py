"""The records that all sketch kernels share, and the arithmetic of CDFs, lattices and rank limits."""
