"""A move at a cost that is linear in its size."""

import math
from collections.abc import Callable, Sequence
from copy import copy
from dataclasses import dataclass
from typing import Any, Literal

import numpy as np
import torch
from torch import Tensor

from ..._runtime.errors import unknown
from ..arguments import (
    PerCoordinate,
    function,
    number,
    per_coordinate,
    spread,
    store,
    uncrossed,
)
from ..bounds import room
from ..names import Names
from ..sizes import Sizes, TwoWaySizes
from .base import (
    Bound,
    Corners,
    Impulse,
    Move,
    changed,
    checked_coords,
    coords_of,
    per_item,
    whole_move,
)
from .effect import EffectMove

SIGNS = {"up": 1, "down": -1, "both": 0}
_RULES = {"min_size": 0, "max_size": math.inf, "multiple": 0}


@dataclass(frozen=True)
class LinearImpulse(Impulse):
    """A move `"up"`, `"down"` or `"both"` ways, for
    `−fixed_cost − Σ item_cost·[z ≠ 0] − Σ unit_cost·|z|`.

    A negative unit cost is revenue. `bounds=(low, high)` limits the state after the impulse,
    where `None` is no limit. `integer=True` allows whole units only.

    A coordinate that moves does so by `min_size` to `max_size`, and by a multiple of `multiple`.
    `max_total` limits `Σ|z|`.

    `effect(t, x, z)` gives `(n, d)`: what the impulse adds to the coordinates outside `coords`.
    """

    direction: Literal["up", "down", "both"]
    fixed_cost: float = 0
    unit_cost: PerCoordinate = 0
    item_cost: PerCoordinate = 0
    coords: Sequence[int | str] | None = None
    bounds: tuple[Bound, Bound] | None = None
    integer: bool = False
    min_size: PerCoordinate = 0
    max_size: Bound = None
    multiple: PerCoordinate | None = None
    max_total: float | None = None
    effect: Callable[[float, Tensor, Tensor], Tensor] | None = None

    def __post_init__(self) -> None:
        if self.direction not in tuple(SIGNS):
            raise unknown("LinearImpulse direction", self.direction, SIGNS)
        if self.effect is not None:
            function("LinearImpulse effect", self.effect, "(t, x, z)")
        store(
            self,
            fixed_cost=number("LinearImpulse fixed_cost", self.fixed_cost, least=0),
            unit_cost=per_coordinate("LinearImpulse unit_cost", self.unit_cost),
            item_cost=per_coordinate("LinearImpulse item_cost", self.item_cost, least=0),
            coords=checked_coords("LinearImpulse coords", self.coords),
            bounds=_bounds("LinearImpulse bounds", self.bounds),
            min_size=per_coordinate("LinearImpulse min_size", self.min_size, least=0),
        )
        for name in ("max_size", "multiple", "max_total"):
            if (value := getattr(self, name)) is not None:
                store(self, **{name: _positive(name, value)})
        for least, most, multiple in zip(*_order_rules(self), strict=True):
            _require_some_size(least, most, multiple, self.max_total, self.integer)

    def _per_item(self) -> dict[str, Any]:
        low, high = self.bounds or (-math.inf, math.inf)
        costs = {"unit_cost": self.unit_cost, "item_cost": self.item_cost}
        rules = {name: getattr(self, name) or default for name, default in _RULES.items()}
        return costs | {"lower bounds": low, "upper bounds": high} | rules

    def _bind(self, index: int, x0: Tensor, dt: float, names: Names) -> list[Move]:
        """On one coordinate each direction is a move of its own, with a smooth best size."""
        if self.direction != "both" or len(coords_of(self, len(x0))) > 1:
            return [self._bind_whole(index, x0, dt, names)]
        ways = (changed(self, direction=way) for way in ("up", "down"))
        return [whole_move(way, index, x0, dt, names) for way in ways]

    def _bind_whole(self, index: int, x0: Tensor, dt: float, names: Names) -> Move:
        kinds = (
            (_TwoWayMove, _TwoWayWithEffect)
            if self.direction == "both"
            else (LinearMove, _LinearWithEffect)
        )
        return kinds[self.effect is not None](self, index, x0, dt, names)


def _positive(name: str, value: Any) -> PerCoordinate:
    label = f"LinearImpulse {name}"
    if name == "max_total":
        return number(label, value, positive=True)
    checked = per_coordinate(label, value, missing=math.inf if name == "max_size" else None)
    if np.min(checked) <= 0:
        raise ValueError(f"{label} must be positive, got {value}")
    return checked


def _order_rules(impulse: LinearImpulse) -> list[list[float]]:
    given = {name: per_item(impulse)[name] for name in _RULES}
    size = max(np.size(rule) for rule in given.values())
    return [spread(f"LinearImpulse {name}", rule, size) for name, rule in given.items()]


def _require_some_size(
    least: float, most: float, multiple: float, total: float | None, integer: bool
) -> None:
    if integer and multiple % 1:
        raise ValueError(f"LinearImpulse multiple={multiple:g} contradicts integer=True")
    unit, step = (multiple, f"multiple={multiple:g}") if multiple else (integer, "integer=True")
    smallest = unit * max(1, math.ceil(least / unit - 1e-9)) if unit else least
    for name, limit in (("max_size", most), ("max_total", total or math.inf)):
        if smallest > limit * (1 + 1e-9):
            rules = [f"min_size={least:g}"] * (least > 0) + [step] * (least <= limit)
            raise ValueError(
                f"LinearImpulse allows no move: the least with {' and '.join(rules)} is "
                f"{smallest:g}, above {name}={limit:g}"
            )


def _bounds(name: str, value: Any) -> tuple[PerCoordinate, PerCoordinate] | None:
    if value is None:
        return None
    if not hasattr(value, "__len__") or len(value) != 2:
        raise ValueError(f"{name} must be a pair (low, high), got {value!r}")
    low = per_coordinate(name, value[0], missing=-math.inf)
    high = per_coordinate(name, value[1], missing=math.inf)
    uncrossed(name, low, high)
    return low, high


class LinearMove(Move):
    linear = True

    def __init__(
        self, impulse: LinearImpulse, index: int, x0: Tensor, dt: float, names: Names
    ) -> None:
        super().__init__(impulse, index, x0, dt, names)
        unit_cost, self.item_cost, self.low, self.high, least, most, multiple = self.parameters
        self.sign, self.effect = SIGNS[impulse.direction], impulse.effect
        self.slope = (self.sign or 1) * unit_cost
        self.fixed_cost = impulse.fixed_cost
        self.itemised = bool(np.any(impulse.item_cost))
        self.bounded = impulse.bounds is not None
        self.conditional = self.integer and bool((self.high - self.low < 1).any())
        self.near, self.far = torch.zeros_like(least), most.clamp(max=impulse.max_total or math.inf)
        self.ruled = bool(least.any() or self.far.isfinite().any() or multiple.any())
        if self.ruled:
            self._take_rules(least, multiple if impulse.multiple else self.sizes.unit, impulse)

    def _take_rules(self, least: Tensor, unit: Tensor | None, impulse: LinearImpulse) -> None:
        """On one coordinate, the least size and the total are plain limits."""
        self.conditional, self.sizes = True, Sizes(unit)
        least = self.sizes.ceil(least)
        if not self.sign:
            self.sizes = TwoWaySizes(unit, least if least.any() else None, impulse.max_total)
        elif self.size == 1:
            self.near = least
        else:
            self.sizes = Sizes(unit, least if least.any() else None, impulse.max_total, self.sign)

    def without_rules(self) -> "LinearMove":
        if not self.ruled:
            return self
        free = copy(self)
        free.ruled, free.sizes = False, Sizes()
        return free

    @property
    def selective(self) -> bool:
        return self.itemised or not self.sign or self.sizes.least is not None

    @property
    def gapless(self) -> bool:
        """Whether its limits always hold zero, and it allows every size or pack between them."""
        forcing = (self.low if self.sign > 0 else self.high).isfinite().any()
        return bool(self.sign and self.sizes.least is None and not (self.near.any() or forcing))

    def _to_bounds(self, start: Tensor) -> Corners:
        if self.bounded:
            return room(start, self.low, self.high)
        return self.low - start, self.high - start

    def _limits(self, k: int, x: Tensor) -> Corners:
        lower, upper = self._to_bounds(self.start(x))
        if self.sign > 0:
            lower, upper = lower.clamp(min=0), upper.clamp(min=0)
            return (
                (lower.maximum(self.near), upper.minimum(self.far))
                if self.ruled
                else (lower, upper)
            )
        lower, upper = lower.clamp(max=0), upper.clamp(max=0)
        return (
            (lower.maximum(-self.far), upper.minimum(0 - self.near))
            if self.ruled
            else (lower, upper)
        )

    def reward(self, k: int, x: Tensor, z: Tensor) -> Tensor:
        cost = self.fixed_cost + z @ self.slope
        return -(cost + (z != 0).to(z.dtype) @ self.item_cost if self.itemised else cost)

    def rewards(self, k: int, x: Tensor, z: Tensor, allowed: Tensor) -> Tensor:
        return self.reward(k, x, z).masked_fill(~allowed, -math.inf)


class _TwoWayMove(LinearMove):
    def _limits(self, k: int, x: Tensor) -> Corners:
        lower, upper = self._to_bounds(self.start(x))
        return lower.maximum(-self.far), upper.minimum(self.far)

    def reward(self, k: int, x: Tensor, z: Tensor) -> Tensor:
        return super().reward(k, x, z.abs())


class _LinearWithEffect(EffectMove, LinearMove):
    pass


class _TwoWayWithEffect(EffectMove, _TwoWayMove):
    pass
