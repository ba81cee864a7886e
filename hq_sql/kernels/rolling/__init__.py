"""Rolling quantiles, adaptive and as published."""
