"""The backward sweep: a small network for each step, fitted from the horizon back."""
