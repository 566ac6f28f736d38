"""Families of generated problems. Each comes with an exact way to price a policy."""
