"""Models whose coordinates really interact, each with a way to find what a policy loses."""
