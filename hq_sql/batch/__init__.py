"""Arrow columns in, one native call, Arrow out."""
