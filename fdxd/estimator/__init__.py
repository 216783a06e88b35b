"""Learns the channel from a stream of noisy estimates."""
