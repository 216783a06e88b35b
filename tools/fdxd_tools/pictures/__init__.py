"""Figures of channels, allocations and rates."""
