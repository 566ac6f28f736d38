"""A policy in words, above one dimension."""
