"""FDX-PD-DSB: its state, prices, update rules, search and trials of orders."""
