"""Drives a mode: its steps, its search, its orders and its first guess."""
