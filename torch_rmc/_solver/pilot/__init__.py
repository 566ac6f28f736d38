"""The pilot: one Q-hat and one Z-hat for all steps, which learn from their own paths."""
