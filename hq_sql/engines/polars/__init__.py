"""The `.hq` namespace of Polars."""
