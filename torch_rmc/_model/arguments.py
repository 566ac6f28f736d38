"""Checks on the numbers and states that users hand in."""

import math
import numbers
from collections.abc import Mapping, Sequence
from typing import Any, Protocol

import numpy as np
import torch
from torch import Tensor

from .._runtime.modes import ordinary
from .numeric import constant, floats, note_gradient
from .tables import by_name


class Frame(Protocol):
    """A pandas or Polars frame or series."""

    def to_numpy(self) -> Any: ...


PerCoordinate = float | Sequence[float]
States = (
    Tensor | np.ndarray | Sequence[Sequence[float]] | Sequence[float] | Mapping[str, Any] | Frame
)


def number(name: str, value: Any, *, least: float | None = None, positive: bool = False) -> float:
    if getattr(value, "ndim", None) == 0:
        value = constant(name, value)
    if isinstance(value, bool) or not isinstance(value, numbers.Real):
        raise TypeError(f"{name} must be a number, got {value!r}")
    result = float(value)
    if not math.isfinite(result):
        raise ValueError(f"{name} must be finite, got {value}")
    if positive and result <= 0:
        raise ValueError(f"{name} must be positive, got {value}")
    if least is not None and result < least:
        need = "must not be negative" if least == 0 else f"must be at least {least}"
        raise ValueError(f"{name} {need}, got {value}")
    return result


def whole(name: str, value: Any, least: int = 1) -> int:
    if not number(name, value, least=least).is_integer():
        raise ValueError(f"{name} must be a whole number, got {value}")
    return int(value)


def step_index(k: Any, steps: float) -> int:
    if not number("the step k", k).is_integer() or not 0 <= k < steps:
        last = "up" if math.isinf(steps) else f"to {steps - 1}"
        raise ValueError(f"step {k} is out of range, expected a whole number from 0 {last}")
    return int(k)


def per_coordinate(
    name: str, value: Any, *, least: float | None = None, missing: float | None = None
) -> PerCoordinate:
    """A float or a tuple of floats. `missing` is the infinity that `None` stands for."""

    def one(item: Any) -> float:
        if missing is not None and (item is None or item == missing):
            return missing
        return number(name, item, least=least)

    value = constant(name, value)
    if isinstance(value, list | tuple | range):
        if not value:
            raise ValueError(f"{name} must not be empty")
        return tuple(one(item) for item in value)
    return one(value)


def spread(name: str, value: Any, size: int) -> list[Any]:
    """One number for each of `size` coordinates."""
    if not isinstance(value, Sequence):
        return [value] * size
    if len(value) != size:
        raise ValueError(
            f"{name} has {len(value)} entries, expected one number or {size}, "
            "one for each coordinate"
        )
    return list(value)


def uncrossed(name: str, low: Any, high: Any) -> None:
    size = max(np.size(low), np.size(high))
    if any(a > b for a, b in zip(spread(name, low, size), spread(name, high, size), strict=True)):
        raise ValueError(f"{name} are crossed: lower {low} is above upper {high}")


def function(name: str, value: Any, signature: str) -> None:
    if not callable(value):
        raise TypeError(f"{name} must be a function of {signature}, got {value!r}")


def store(instance: object, **fields: Any) -> None:
    """Put checked values on a frozen dataclass."""
    for name, value in fields.items():
        object.__setattr__(instance, name, value)


def one_state(name: str, value: Any, names: Sequence[str] | None) -> PerCoordinate:
    for label, entry in value.items() if isinstance(value, Mapping) else ():
        note_gradient(f"{name}[{label!r}]", entry)
    named = by_name(name, value, names)
    if named is not value and len(named) != 1:
        raise ValueError(f"{name} must be one state, got {len(named)}")
    if named is value and hasattr(value, "to_numpy"):
        return per_coordinate(name, _floats(name, value).ravel())
    return per_coordinate(name, value if named is value else named[0])


def _floats(name: str, value: Any) -> np.ndarray:
    try:
        return floats(value)
    except (TypeError, ValueError) as error:
        raise ValueError(f"{name} must be numbers: {error}") from None


def as_states(name: str, value: Any, like: Tensor, names: Sequence[str] | None = None) -> Tensor:
    """States `(n, d)` on the device and in the dtype of the state `like`."""
    dim, value = like.shape[-1], by_name(name, value, names)
    try:
        source = value.detach() if isinstance(value, Tensor) else floats(value)
        x = torch.as_tensor(source, dtype=like.dtype, device=like.device).contiguous()
    except (TypeError, ValueError) as error:
        raise ValueError(f"{name} must be numbers of shape (n, {dim}): {error}") from None
    if x.ndim < 2 and (dim == 1 or x.numel() == dim):
        x = x.reshape(-1, dim)
    if x.ndim != 2 or x.shape[1] != dim:
        raise ValueError(
            f"{name} has shape {tuple(x.shape)}, expected (n, {dim}): the state has dimension {dim}"
        )
    if not x.sum().isfinite() and not x.isfinite().all():
        row = int((~x.isfinite()).any(1).nonzero()[0])
        raise ValueError(f"{name} must be finite, but row {row} is {x[row].tolist()}")
    return ordinary(x)
