"""What users hand in as numbers. NumPy would also cast dates, time spans and masked cells."""

from typing import Any

import numpy as np
from torch import Tensor

from .._runtime.errors import warn

_NO_NUMBERS = {"M": "dates", "m": "time spans", "c": "complex numbers"}


def cells_of(value: Any) -> np.ndarray:
    """With NaN for a masked cell. The cause that is raised goes on from the value's own name."""
    if isinstance(value, Tensor):
        value = value.detach().cpu()
    hidden = isinstance(value, list | tuple) and any(map(np.ma.isMaskedArray, value))
    cells = np.ma.asarray(value) if hidden or np.ma.isMaskedArray(value) else np.asarray(value)
    types = {cells.dtype}
    if cells.dtype.kind == "O":
        types = {
            np.dtype(kind) for kind in set(map(type, cells.flat)) if issubclass(kind, np.generic)
        }
    for dtype in (dtype for dtype in types if dtype.kind in _NO_NUMBERS):
        raise ValueError(f"of type {dtype}: expected numbers, and no {_NO_NUMBERS[dtype.kind]}")
    if np.ma.is_masked(cells):
        return np.where(np.ma.getmaskarray(cells), np.nan, np.asarray(cells).astype(object))
    return np.asarray(cells)


def floats(value: Any) -> np.ndarray:
    """A frame goes column by column, as its own cast would give them all one type."""
    if hasattr(value, "get_columns"):
        columns = zip(value.columns, value.get_columns(), strict=True)
    elif hasattr(value, "iloc") and value.ndim == 2:
        columns = value.items()
    else:
        return cells_of(value).astype(float)
    parts = []
    for label, column in columns:
        try:
            parts.append(floats(column))
        except (TypeError, ValueError) as error:
            raise ValueError(f"column {label!r} {error}") from None
    return np.stack(parts, 1) if parts else np.empty(value.shape)


def constant(name: str, value: Any) -> Any:
    """A parameter that is a tensor or an array, as plain Python numbers."""
    if isinstance(value, Tensor):
        note_gradient(name, value)
        return value.tolist()
    if not isinstance(value, np.ndarray | np.generic):
        return value
    try:
        return cells_of(value).tolist()
    except ValueError as error:
        raise TypeError(f"{name} {error}") from None


def note_gradient(name: str, value: Any) -> None:
    if isinstance(value, Tensor) and value.requires_grad:
        warn(f"{name} requires a gradient, but is read as plain numbers, so none will reach it")
