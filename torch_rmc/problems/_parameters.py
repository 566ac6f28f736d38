"""Checks on parameters that no `Problem` would see."""

import math


def count(name: str, value: float) -> int:
    if positive(name, value) != int(value):
        raise ValueError(f"{name} must be a whole number, got {value}")
    return int(value)


def positive(name: str, value: float) -> float:
    if not 0 < value < math.inf:
        raise ValueError(f"{name} must be positive, got {value}")
    return value
