"""Exact answers, on a grid or a table. They depend on the model alone."""
