"""The kinds of action that a user can describe."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any, Literal

import numpy as np
from torch import Tensor

from .._errors import unknown
from .arguments import (
    PerCoordinate,
    function,
    number,
    per_coordinate,
    spread,
    store,
    uncrossed,
    whole,
)

Bound = float | Sequence[float | None] | None
Limit = Bound | Callable[[float, Tensor], Tensor | float]


class Impulse:
    coords: Sequence[int] | None

    def _per_item(self) -> dict[str, Any]:
        raise NotImplementedError


def coords_of(impulse: Impulse, dim: int) -> list[int]:
    return list(range(dim) if impulse.coords is None else impulse.coords)


def per_item(impulse: Impulse) -> dict[str, Any]:
    """The parameters that hold one number for each coordinate moved."""
    return impulse._per_item()


def check_impulse(name: str, impulse: Impulse, dim: int) -> None:
    coords = coords_of(impulse, dim)
    if max(coords) >= dim:
        raise ValueError(
            f"{name} coords are {coords}, expected 0 to {dim - 1}: x0 has dimension {dim}"
        )
    for parameter, value in per_item(impulse).items():
        spread(f"{name} {parameter}", value, len(coords))


@dataclass(frozen=True)
class LinearImpulse(Impulse):
    """A move one way for `−fixed_cost − Σ item_cost·[z ≠ 0] − Σ unit_cost·|z|`.

    A negative unit cost is revenue. `bounds=(low, high)` limits the state after the impulse,
    where `None` is no limit. `integer=True` allows whole units only.
    """

    direction: Literal["up", "down"]
    fixed_cost: float = 0
    unit_cost: PerCoordinate = 0
    item_cost: PerCoordinate = 0
    coords: Sequence[int] | None = None
    bounds: tuple[Bound, Bound] | None = None
    integer: bool = False

    def __post_init__(self) -> None:
        if self.direction not in ("up", "down"):
            raise unknown("LinearImpulse direction", self.direction, ("up", "down"))
        store(
            self,
            fixed_cost=number("LinearImpulse fixed_cost", self.fixed_cost, least=0),
            unit_cost=per_coordinate("LinearImpulse unit_cost", self.unit_cost),
            item_cost=per_coordinate("LinearImpulse item_cost", self.item_cost, least=0),
            coords=_coords("LinearImpulse coords", self.coords),
            bounds=_bounds("LinearImpulse bounds", self.bounds),
        )

    def _per_item(self) -> dict[str, Any]:
        low, high = self.bounds or (-math.inf, math.inf)
        costs = {"unit_cost": self.unit_cost, "item_cost": self.item_cost}
        return costs | {"lower bounds": low, "upper bounds": high}


@dataclass(frozen=True)
class ResetImpulse(Impulse):
    """Sets `coords` to `target`, for `reward(t, x)` of the state before."""

    target: PerCoordinate
    reward: Callable[[float, Tensor], Tensor | float]
    coords: Sequence[int] | None = None

    def __post_init__(self) -> None:
        function("ResetImpulse reward", self.reward, "(t, x)")
        store(
            self,
            target=per_coordinate("ResetImpulse target", self.target),
            coords=_coords("ResetImpulse coords", self.coords),
        )

    def _per_item(self) -> dict[str, Any]:
        return {"target": self.target}


@dataclass(frozen=True)
class GeneralImpulse(Impulse):
    """A move `z` of shape `(n, len(coords))` between `lower` and `upper`, for `reward(t, x, z)`.

    The limits are numbers or functions of `(t, x)`, and `None` is no limit. In a state where
    the functions cross, this impulse is not on offer. `integer=True` allows whole units only.
    """

    reward: Callable[[float, Tensor, Tensor], Tensor | float]
    lower: Limit = None
    upper: Limit = None
    coords: Sequence[int] | None = None
    integer: bool = False

    def __post_init__(self) -> None:
        function("GeneralImpulse reward", self.reward, "(t, x, z)")
        store(self, coords=_coords("GeneralImpulse coords", self.coords))
        for name, missing in (("lower", -math.inf), ("upper", math.inf)):
            if (limit := getattr(self, name)) is not None and not callable(limit):
                checked = per_coordinate(f"GeneralImpulse {name}", limit, missing=missing)
                store(self, **{name: checked})
        if not callable(self.lower) and not callable(self.upper):
            uncrossed("GeneralImpulse limits", *self._per_item().values())

    def _per_item(self) -> dict[str, Any]:
        return {
            "lower": -math.inf if self.lower is None else self.lower,
            "upper": math.inf if self.upper is None else self.upper,
        }


def _coords(name: str, value: Any) -> tuple[int, ...] | None:
    if value is None:
        return None
    coords = tuple(whole(name, item, least=0) for item in np.atleast_1d(value).tolist())
    if not coords or len(set(coords)) < len(coords):
        raise ValueError(f"{name} must name one coordinate or more, each once, got {value}")
    return coords


def _bounds(name: str, value: Any) -> tuple[PerCoordinate, PerCoordinate] | None:
    if value is None:
        return None
    if not hasattr(value, "__len__") or len(value) != 2:
        raise ValueError(f"{name} must be a pair (low, high), got {value!r}")
    low = per_coordinate(name, value[0], missing=-math.inf)
    high = per_coordinate(name, value[1], missing=math.inf)
    uncrossed(name, low, high)
    return low, high
