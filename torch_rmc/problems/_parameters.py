"""Checks on parameters that no `Problem` would see, and names for coordinates."""

import math

from .._model.limits import limited
from .._model.names import Suggested


def count(name: str, value: float, kind: str = "coordinates") -> int:
    return limited(name, positive(name, value), kind)


def positive(name: str, value: float) -> float:
    if not 0 < value < math.inf:
        raise ValueError(f"{name} must be positive, got {value}")
    return value


def named(*names: str) -> Suggested:
    return Suggested(names)


def several(stem: str, number: int) -> list[str]:
    return [stem] if number == 1 else [f"{stem}_{i}" for i in range(number)]
