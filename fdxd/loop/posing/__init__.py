"""The problem that a mode is given: the channel as it is now, with the weights and the orders."""
