"""Synthetic channels: a standard cable model with seeded crosstalk. Nothing here is measured."""
