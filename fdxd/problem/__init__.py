"""What is true of any allocation: the problem, its SINRs, the gate, and the contract with a mode."""
