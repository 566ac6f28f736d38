"""One file for each impulse: what it pays, what it allows, and the moves that it becomes."""
