"""Endurance and speed, measured on a daemon of its own."""
