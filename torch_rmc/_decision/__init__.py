"""From Q-hat to a move."""
