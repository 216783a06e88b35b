"""The host of any mode: what to work on next, what to publish, convergence and faults."""
