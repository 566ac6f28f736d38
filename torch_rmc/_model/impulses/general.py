"""A move of any size between two limits, for any reward."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import torch
from torch import Tensor

from ..arguments import (
    function,
    per_coordinate,
    store,
    uncrossed,
)
from ..calls import call, finite, shaped
from ..names import Names
from .base import Bound, Corners, Impulse, Move, checked_coords, coords_of
from .effect import EffectMove

Limit = Bound | Callable[[float, Tensor], Tensor | float]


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
        store(self, coords=checked_coords("GeneralImpulse coords", self.coords))
        checked_limits("GeneralImpulse", self)

    def _per_item(self) -> dict[str, Any]:
        return limits_of(self)

    def _bind(self, index: int, x0: Tensor, dt: float, names: Names) -> list[Move]:
        """On one coordinate each direction is a move of its own, with a smooth best size."""
        signs = []
        if len(coords_of(self, len(x0))) == 1:
            lower, upper = self._per_item().values()
            sides = ((1, upper), (-1, lower))
            signs = [sign for sign, limit in sides if callable(limit) or sign * np.sum(limit) > 0]
        return [self._kind(self, index, x0, dt, names, sign) for sign in signs or [0]]

    def _bind_whole(self, index: int, x0: Tensor, dt: float, names: Names) -> Move:
        return self._kind(self, index, x0, dt, names, direction_of(self))

    @property
    def _kind(self) -> type["GeneralMove"]:
        return GeneralMove if self.effect is None else _GeneralWithEffect


def limits_of(impulse: Any) -> dict[str, Any]:
    return {
        "lower": -math.inf if impulse.lower is None else impulse.lower,
        "upper": math.inf if impulse.upper is None else impulse.upper,
    }


def checked_limits(kind: str, impulse: Any) -> None:
    for name, missing in (("lower", -math.inf), ("upper", math.inf)):
        if (limit := getattr(impulse, name)) is not None and not callable(limit):
            store(impulse, **{name: per_coordinate(f"{kind} {name}", limit, missing=missing)})
    if not callable(impulse.lower) and not callable(impulse.upper):
        uncrossed(f"{kind} limits", *limits_of(impulse).values())


def given_limit(move: Move, side: str, limit: Any, k: int, x: Tensor) -> Tensor:
    if not callable(limit):
        return limit.expand(len(x), -1)
    name = f"{move.name} {side}"
    result = shaped(name, call(name, limit, k * move.dt, x), x, len(x), move.size)
    finite(name, torch.where(result.isinf(), 0, result), move.names, k, x)
    return result


def direction_of(impulse: GeneralImpulse) -> int:
    """1 or -1 if its limits show that it moves one way alone."""
    for sign, limit in ((1, impulse.lower), (-1, impulse.upper)):
        if limit is not None and not callable(limit) and (sign * np.array(limit) >= 0).all():
            return sign
    return 0


class GeneralMove(Move):
    """`sign` keeps the upward (1) or the downward (-1) half of the impulse, or all of it (0)."""

    def __init__(
        self, impulse: GeneralImpulse, index: int, x0: Tensor, dt: float, names: Names, sign: int
    ) -> None:
        super().__init__(impulse, index, x0, dt, names)
        self.function, self.effect, self.sign = impulse.reward, impulse.effect, sign
        self.conditional = self.integer or any(map(callable, self.parameters))

    def _given_limits(self, k: int, x: Tensor) -> Corners:
        lower, upper = self.parameters
        return given_limit(self, "lower", lower, k, x), given_limit(self, "upper", upper, k, x)

    def crossed(self, k: int, x: Tensor) -> Tensor:
        lower, upper = self._given_limits(k, x)
        # A limit of zero with no room beyond it is no mistake.
        return ((lower > upper) & (lower != 0) & (upper != 0)).any(1)

    def _limits(self, k: int, x: Tensor) -> Corners:
        lower, upper = self._given_limits(k, x)
        return (
            lower.clamp(min=0) if self.sign > 0 else lower,
            upper.clamp(max=0) if self.sign < 0 else upper,
        )

    def reward(self, k: int, x: Tensor, z: Tensor) -> Tensor:
        name = f"{self.name} reward"
        result = shaped(name, call(name, self.function, k * self.dt, x, z), x, len(x))
        return finite(name, result, self.names, k, x, z)


class _GeneralWithEffect(EffectMove, GeneralMove):
    pass
