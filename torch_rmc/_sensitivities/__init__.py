"""How the optimal value changes with the parameters and the start."""
