"""The readers of text formats: CSV and JSON Lines."""
