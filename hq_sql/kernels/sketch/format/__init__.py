"""The bytes of a sketch, in and out, and the CDF that they stand for."""
