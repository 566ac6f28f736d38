"""The grid dynamic programme. It depends on the model alone."""
