"""The service that is sold, and the weights that lead a mode to it."""
