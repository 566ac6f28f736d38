"""The kinds of action that a user can describe."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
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
from .names import Names

Bound = float | Sequence[float | None] | None
Limit = Bound | Callable[[float, Tensor], Tensor | float]

_RULES = {"min_size": 0, "max_size": math.inf, "multiple": 0}


class Impulse:
    coords: Sequence[int | str] | None

    def _per_item(self) -> dict[str, Any]:
        raise NotImplementedError


def coords_of(impulse: Impulse, dim: int) -> list[int]:
    """For an impulse of a `Problem`, which has put numbers in place of any names."""
    return list(range(dim) if impulse.coords is None else map(int, impulse.coords))


def with_indices(name: str, impulse: Any, names: Names) -> Impulse:
    if not any(isinstance(own, str) for own in impulse.coords or ()):
        return impulse
    coords = [names.index(own, f"coordinate of {name}") for own in impulse.coords]
    return replace(impulse, coords=coords)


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
    if getattr(impulse, "effect", None) and len(coords) == dim:
        raise ValueError(f"{name} has an effect, but no coordinate outside its coords to act on")


def require_overlap(name: str, impulse: Impulse, box: list[list[float]], names: Names) -> None:
    """With bounds that never change, an impulse must be able to end within them."""
    given, coords = per_item(impulse), coords_of(impulse, len(box[0]))
    sides = ("target",) * 2 if "target" in given else ("lower bounds", "upper bounds")
    for side, own in enumerate(sides):
        for i, value in zip(
            coords, spread(own, given.get(own, math.nan), len(coords)), strict=True
        ):
            limit = box[1 - side][i]
            if value > limit if side == 0 else value < limit:
                raise ValueError(
                    f"{name} has {own} of {value:g} in {names.coordinate(i)}, beyond the problem's "
                    f"{('upper', 'lower')[side]} bound of {limit:g}"
                )


@dataclass(frozen=True)
class LinearImpulse(Impulse):
    """A move one way for `−fixed_cost − Σ item_cost·[z ≠ 0] − Σ unit_cost·|z|`.

    A negative unit cost is revenue. `bounds=(low, high)` limits the state after the impulse,
    where `None` is no limit. `integer=True` allows whole units only.

    A coordinate that moves does so by `min_size` to `max_size`, and by a multiple of `multiple`.
    `max_total` limits `Σ|z|`.
    """

    direction: Literal["up", "down"]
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


@dataclass(frozen=True)
class ResetImpulse(Impulse):
    """Sets `coords` to `target`, for `reward(t, x)` of the state before."""

    target: PerCoordinate
    reward: Callable[[float, Tensor], Tensor | float]
    coords: Sequence[int | str] | None = None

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

    `effect(t, x, z)` gives `(n, d)`: what the impulse adds to the coordinates outside `coords`.
    """

    reward: Callable[[float, Tensor, Tensor], Tensor | float]
    lower: Limit = None
    upper: Limit = None
    coords: Sequence[int | str] | None = None
    integer: bool = False
    effect: Callable[[float, Tensor, Tensor], Tensor] | None = None

    def __post_init__(self) -> None:
        function("GeneralImpulse reward", self.reward, "(t, x, z)")
        if self.effect is not None:
            function("GeneralImpulse effect", self.effect, "(t, x, z)")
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
    size = max(np.size(own) for own in given.values())
    return [spread(f"LinearImpulse {name}", own, size) for name, own in given.items()]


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


def _coords(name: str, value: Any) -> tuple[int | str, ...] | None:
    if value is None:
        return None
    items = value if isinstance(value, list | tuple) else np.atleast_1d(value).tolist()
    coords = tuple(own if isinstance(own, str) else whole(name, own, least=0) for own in items)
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
