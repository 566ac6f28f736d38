"""Impulses bound to a device and a dtype: the limits on `z`, and its reward."""

import math
from abc import ABC, abstractmethod
from typing import Any

import numpy as np
import torch
from torch import Tensor

from .arguments import spread
from .calls import call, finite, shaped
from .impulses import GeneralImpulse, Impulse, LinearImpulse, ResetImpulse, coords_of, per_item

_WHOLE_SLACK = 1e-9


class Move(ABC):
    """Here `z` has one column for each coordinate that the impulse controls."""

    sign = 0  # 1 if it only raises, and -1 if it only lowers
    integer = False
    conditional = False  # whether some states allow no move at all

    def __init__(self, impulse: Impulse, index: int, x0: Tensor, dt: float) -> None:
        self.name = f"impulses[{index}] ({type(impulse).__name__})"
        self.dt = dt
        self.coords = coords_of(impulse, len(x0))
        self.size = len(self.coords)
        self.moves_all = self.coords == list(range(len(x0)))
        self.index = torch.tensor(self.coords, device=x0.device)
        self.parameters: list[Any] = [
            value if callable(value) else x0.new_tensor(spread(name, value, self.size))
            for name, value in per_item(impulse).items()
        ]

    @abstractmethod
    def _limits(self, k: int, x: Tensor) -> tuple[Tensor, Tensor]: ...

    @abstractmethod
    def reward(self, k: int, x: Tensor, z: Tensor) -> Tensor:
        """κ by its formula, so with any fixed cost even where `z` is zero."""

    def limits(self, k: int, x: Tensor) -> tuple[Tensor, Tensor]:
        lower, upper = self._limits(k, x)
        if self.integer:
            return (lower - _WHOLE_SLACK).ceil(), (upper + _WHOLE_SLACK).floor()
        return lower, upper

    def rewards(self, k: int, x: Tensor, z: Tensor, allowed: Tensor) -> Tensor:
        """κ of several moves `(n, c, size)` from each state, and minus infinity where they are
        not `allowed`. The user's function is not asked about those."""
        rows, columns = allowed.nonzero(as_tuple=True)
        found = x.new_full(allowed.shape, -math.inf)
        if len(rows):
            found[rows, columns] = self.reward(k, x[rows], z[rows, columns])
        return found

    def on_offer(self, k: int, x: Tensor) -> Tensor:
        """Whether each state allows some move other than zero."""
        lower, upper = self.limits(k, x)
        return (lower <= upper).all(1) & ((lower != 0) | (upper != 0)).any(1)

    def crossed(self, k: int, x: Tensor) -> Tensor:
        """Whether the user's limits contradict each other in each state."""
        return x.new_zeros(len(x), dtype=torch.bool)

    def allowed(self, z: Tensor, lower: Tensor, upper: Tensor) -> Tensor:
        """The allowed move that is nearest to `z`."""
        return (z.round() if self.integer else z).clamp(lower, upper)

    def towards(self, k: int, x: Tensor, goal: Tensor) -> Tensor:
        """The allowed move that ends nearest to `goal`, `(n, d)`. Zero where none is allowed."""
        lower, upper = self.limits(k, x)
        z = self.allowed(self.part(goal - x), lower, upper)
        return self.widen(x, torch.where((lower <= upper).all(1, keepdim=True), z, 0))

    def part(self, x: Tensor) -> Tensor:
        """The controlled coordinates of `x`."""
        return x if self.moves_all else x.index_select(-1, self.index)

    def apply(self, x: Tensor, z: Tensor) -> Tensor:
        return x + z if self.moves_all else x.index_add(-1, self.index, z)

    def widen(self, x: Tensor, z: Tensor) -> Tensor:
        """`z` with a column for every coordinate of `x`."""
        return z if self.moves_all else self.apply(torch.zeros_like(x), z)


class LinearMove(Move):
    def __init__(self, impulse: LinearImpulse, index: int, x0: Tensor, dt: float) -> None:
        super().__init__(impulse, index, x0, dt)
        unit_cost, self.item_cost, self.low, self.high = self.parameters
        self.sign = 1 if impulse.direction == "up" else -1
        self.slope = self.sign * unit_cost
        self.fixed_cost = impulse.fixed_cost
        self.itemised = bool(np.any(impulse.item_cost))
        self.integer = impulse.integer
        self.bounded = impulse.bounds is not None
        self.conditional = self.integer and bool((self.high - self.low < 1).any())

    def _limits(self, k: int, x: Tensor) -> tuple[Tensor, Tensor]:
        start = self.part(x)
        lower, upper = self.low - start, self.high - start
        if self.bounded:  # rounding must not carry the state past a bound
            lower = torch.where(start + lower < self.low, lower.nextafter(lower + math.inf), lower)
            upper = torch.where(start + upper > self.high, upper.nextafter(upper - math.inf), upper)
        if self.sign > 0:
            return lower.clamp(min=0), upper.clamp(min=0)
        return lower.clamp(max=0), upper.clamp(max=0)

    def reward(self, k: int, x: Tensor, z: Tensor) -> Tensor:
        cost = self.fixed_cost + z @ self.slope
        return -(cost + (z != 0).to(z.dtype) @ self.item_cost if self.itemised else cost)

    def rewards(self, k: int, x: Tensor, z: Tensor, allowed: Tensor) -> Tensor:
        return self.reward(k, x, z).masked_fill(~allowed, -math.inf)


class ResetMove(Move):
    def __init__(self, impulse: ResetImpulse, index: int, x0: Tensor, dt: float) -> None:
        super().__init__(impulse, index, x0, dt)
        self.target, self.function = self.parameters[0], impulse.reward

    def _limits(self, k: int, x: Tensor) -> tuple[Tensor, Tensor]:
        z = self.target - self.part(x)
        return z, z

    def reward(self, k: int, x: Tensor, z: Tensor) -> Tensor:
        name = f"{self.name} reward"
        return finite(
            name, shaped(name, call(name, self.function, k * self.dt, x), x, len(x)), k, x
        )


class GeneralMove(Move):
    """`sign` keeps the upward (1) or the downward (-1) half of the impulse, or all of it (0)."""

    def __init__(
        self, impulse: GeneralImpulse, index: int, x0: Tensor, dt: float, sign: int
    ) -> None:
        super().__init__(impulse, index, x0, dt)
        self.function, self.sign, self.integer = impulse.reward, sign, impulse.integer
        self.conditional = self.integer or any(map(callable, self.parameters))

    def _limit(self, side: str, limit: Any, k: int, x: Tensor) -> Tensor:
        if not callable(limit):
            return limit.expand(len(x), -1)
        name = f"{self.name} {side}"
        result = shaped(name, call(name, limit, k * self.dt, x), x, len(x), self.size).detach()
        finite(name, torch.where(result.isinf(), 0, result), k, x)
        return result

    def _given_limits(self, k: int, x: Tensor) -> tuple[Tensor, Tensor]:
        lower, upper = self.parameters
        return self._limit("lower", lower, k, x), self._limit("upper", upper, k, x)

    def crossed(self, k: int, x: Tensor) -> Tensor:
        lower, upper = self._given_limits(k, x)
        # A limit of zero with no room beyond it is no mistake.
        return ((lower > upper) & (lower != 0) & (upper != 0)).any(1)

    def _limits(self, k: int, x: Tensor) -> tuple[Tensor, Tensor]:
        lower, upper = self._given_limits(k, x)
        return (
            lower.clamp(min=0) if self.sign > 0 else lower,
            upper.clamp(max=0) if self.sign < 0 else upper,
        )

    def reward(self, k: int, x: Tensor, z: Tensor) -> Tensor:
        name = f"{self.name} reward"
        result = shaped(name, call(name, self.function, k * self.dt, x, z), x, len(x))
        return finite(name, result, k, x, z)


def bind(impulse: Any, index: int, x0: Tensor, dt: float) -> list[Move]:
    """A two-sided impulse on one coordinate becomes two moves, each with a smooth best size."""
    if isinstance(impulse, LinearImpulse):
        return [LinearMove(impulse, index, x0, dt)]
    if isinstance(impulse, ResetImpulse):
        return [ResetMove(impulse, index, x0, dt)]
    signs = []
    if len(coords_of(impulse, len(x0))) == 1:
        lower, upper = per_item(impulse).values()
        sides = ((1, upper), (-1, lower))
        signs = [sign for sign, limit in sides if callable(limit) or sign * np.sum(limit) > 0]
    return [GeneralMove(impulse, index, x0, dt, sign) for sign in signs or [0]]
