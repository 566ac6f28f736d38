"""A policy, and what it earns."""
