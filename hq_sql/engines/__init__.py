"""Adapters that hand an engine's Arrow buffers to the kernels. They hold no mathematics."""
