"""What the loop does next, and how: its state, the choice of an answer, and the scheduler."""
