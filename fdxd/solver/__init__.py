"""The interface for modes, FDX-PD-DSB, and the loop that drives any mode."""
