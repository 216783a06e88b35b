"""Channels, profiles, settings and allocations: plain NumPy, no I/O."""
