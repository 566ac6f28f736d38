"""Hard limits on the state after each decision."""

import math
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor

from .arguments import per_coordinate, spread, uncrossed
from .calls import call
from .names import Names
from .numeric import constant

Level = float | None | Callable[[float], float | None]
Side = Level | Sequence[Level] | Mapping[str, Level] | Callable[[float], Sequence[float | None]]


def checked_bounds(given: Any, names: Names) -> tuple[Side, Side] | None:
    if given is None:
        return None
    if isinstance(given, str | Mapping) or not hasattr(given, "__len__") or len(given) != 2:
        raise ValueError(f"bounds must be a pair (low, high), got {given!r}")
    low, high = (_frozen(side, names) for side in given)
    box_at((low, high), 0.0, names)
    return low, high


def _frozen(side: Any, names: Names) -> Any:
    side = names.in_order("bounds", side) if isinstance(side, Mapping) else side
    side = constant("bounds", side)
    return tuple(side) if isinstance(side, list) else side


def varies(bounds: tuple[Side, Side]) -> bool:
    return any(
        callable(level) for side in bounds for level in np.atleast_1d(np.array(side, object))
    )


def box_at(bounds: tuple[Side, Side], t: float, names: Names) -> list[list[float]]:
    def now(level: Any) -> Any:
        if isinstance(level, tuple | list):
            return [now(part) for part in level]
        return _frozen(call("bounds", level, t), names) if callable(level) else level

    when, box = f" at t = {t:g}" if varies(bounds) else "", []
    for name, side, missing in zip(("lower", "upper"), bounds, (-math.inf, math.inf), strict=True):
        name = f"the {name} bounds{when}"
        box.append(spread(name, per_coordinate(name, now(side), missing=missing), names.dim))
    for i, ends in enumerate(zip(*box, strict=True)):
        uncrossed(f"the bounds of {names.coordinate(i)}{when}", *ends)
    return box


class Box:
    """A low and a high corner at each step, `(steps, 2, d)`, or one pair for all steps.

    A coordinate with a `stride` moves by multiples of it alone.
    """

    def __init__(self, table: Tensor, x0: Tensor, stride: Tensor) -> None:
        self.table, self.stride, self._strided = table, stride, bool(stride.any())
        sizes = table.nan_to_num(0, 0, 0).abs().amax((0, 1)).maximum(x0.abs())
        # Sums such as ten tenths must not miss a limit by their rounding.
        self.slack = 64 * torch.finfo(x0.dtype).eps * sizes

    def at(self, k: int) -> Tensor:
        return self.table[min(k, len(self.table) - 1)]

    def ends(self, k: int, y: Tensor) -> tuple[Tensor, Tensor]:
        """Those that hold for these states."""
        low, high = self.at(k)
        return low, high

    def broken(self, k: int, y: Tensor) -> Tensor:
        """Which coordinates of the states lie outside."""
        low, high = self.ends(k, y)
        slack = self.slack + 2e-9 * self.stride
        return (y < low - slack) | (y > high + slack)

    def outside(self, k: int, y: Tensor) -> Tensor:
        return self.broken(k, y).any(-1)

    def inside(self, k: int, y: Tensor) -> Tensor:
        """The nearest states within, by whole strides where those can reach."""
        low, high = self.ends(k, y)
        if not self._strided:
            return y.clamp(low, high)
        gap = (y.clamp(low, high) - y).detach()
        strides = gap.sign() * (gap.abs() / self.stride - 1e-9).ceil() * self.stride
        whole = y + strides.nan_to_num(0, 0, 0)
        return torch.where(self.broken(k, whole), y, whole).clamp(low, high)

    def in_words(self, k: int, y: Tensor, names: Names) -> str:
        """The first limit that one state breaks."""
        i = int(self.broken(k, y).nonzero()[0])
        low, high, value = (float(state[i]) for state in (*self.ends(k, y), y))
        limit = f"lower bound of {low:.10g}" if value < low else f"upper bound of {high:.10g}"
        return f"{names.coordinate(i)} at {value:.10g}, beyond its {limit}"


def hard_box(
    bounds: tuple[Side, Side], names: Names, x0: Tensor, dt: float, steps: int, stride: Tensor
) -> Box:
    times = range(steps if varies(bounds) else 1)
    table = x0.new_tensor([box_at(bounds, k * dt, names) for k in times])
    return Box(table[:1] if (table == table[0]).all() else table, x0, stride)


def room(start: Tensor, low: Tensor, high: Tensor) -> tuple[Tensor, Tensor]:
    """The moves to `low` and `high`. Rounding must not carry the state past them."""
    at = start.detach()
    lower, upper = low - at, high - at
    lower = torch.where(at + lower < low, lower.nextafter(lower + math.inf), lower)
    upper = torch.where(at + upper > high, upper.nextafter(upper - math.inf), upper)
    return (lower + (at - start), upper + (at - start)) if start.requires_grad else (lower, upper)
