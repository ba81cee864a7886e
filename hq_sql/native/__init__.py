"""The compiled library's loader, with the constants and faults that it shares with Python."""
