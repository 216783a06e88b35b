"""Plain NumPy that shares no code with the solver, and so can check it."""
