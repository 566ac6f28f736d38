"""Impulses bound to a device and a dtype: the limits on `z`, and its reward."""

import math
from abc import ABC, abstractmethod
from copy import copy
from typing import Any

import numpy as np
import torch
from torch import Tensor

from .arguments import spread
from .bounds import Box, room
from .calls import call, finite, shaped
from .impulses import GeneralImpulse, Impulse, LinearImpulse, ResetImpulse, coords_of, per_item
from .names import Names
from .rows import Rows
from .sizes import Sizes

Corners = tuple[Tensor, Tensor]


class Move(ABC):
    """Here `z` has one column for each coordinate that the impulse controls."""

    sign = 0  # 1 if it only raises, and -1 if it only lowers
    conditional = False  # whether some states allow no move at all
    ruled = False  # whether it has order rules
    spills = False  # whether it has an effect on other coordinates
    sizes = Sizes()
    box: Box | None = None  # in which a move must end

    def __init__(self, impulse: Impulse, index: int, x0: Tensor, dt: float, names: Names) -> None:
        self.name = f"impulses[{index}] ({type(impulse).__name__})"
        self.source, self.dt, self.names = index, dt, names
        self.coords = coords_of(impulse, len(x0))
        self.size = len(self.coords)
        self.moves_all = self.coords == list(range(len(x0)))
        self.index = torch.tensor(self.coords, device=x0.device)
        self.others = torch.ones_like(x0, dtype=torch.bool).index_fill(0, self.index, False)
        self.parameters: list[Any] = [
            value if callable(value) else x0.new_tensor(spread(name, value, self.size))
            for name, value in per_item(impulse).items()
        ]
        self.whole = bool(getattr(impulse, "integer", False))
        if self.whole:
            self.sizes = Sizes(unit=x0.new_ones(self.size))

    @property
    def integer(self) -> bool:
        """Whether it moves by whole units or packs."""
        return self.sizes.unit is not None

    @abstractmethod
    def _limits(self, k: int, x: Tensor) -> Corners: ...

    @abstractmethod
    def reward(self, k: int, x: Tensor, z: Tensor) -> Tensor:
        """κ by its formula, so with any fixed cost even where `z` is zero."""

    def confine(self, box: Box) -> None:
        self.box, self.conditional = box, True

    def limits(self, k: int, x: Tensor) -> Corners:
        """They cross in a state where this impulse is not on offer."""
        return self.limits_in(self.box, k, x)

    def limits_in(self, box: Box | None, k: int, x: Tensor) -> Corners:
        lower, upper = self._limits(k, x)
        if box is None:
            return self.sizes.limits(lower, upper)
        slack, (down, up) = self.part(box.slack), room(self.part(x), *self.part(box.at(k)))
        # A bound that is missed by rounding alone counts as met.
        low = lower.maximum(down.masked_fill((down > 0) & (down <= slack), 0))
        high = upper.minimum(up.masked_fill((up < 0) & (up >= -slack), 0))
        touching, only = (low > high) & (low <= high + slack) & (lower <= upper), low.minimum(upper)
        low, high = self.sizes.limits(only.where(touching, low), only.where(touching, high))
        if self.spills or self.moves_all:
            return low, high
        return crossed_where((box.broken(k, x) & self.others).any(1), low, high)

    def limits_near(self, k: int, x: Tensor, low: Tensor, high: Tensor) -> Corners:
        """The limits, narrowed as far as they can be to targets between two corners."""
        return self.sizes.narrowed(*self.limits(k, x), self.part(low - x), self.part(high - x))

    def kept(self, k: int, x: Tensor, z: Tensor, region: Corners | None = None) -> Tensor:
        """A move within the limits, cut short if its effect on other coordinates would break the
        bounds or take them further out of `region`."""
        return self.kept_in(self.box, k, x, z, region)

    def kept_in(
        self, box: Box | None, k: int, x: Tensor, z: Tensor, region: Corners | None = None
    ) -> Tensor:
        return z

    def rewards(self, k: int, x: Tensor, z: Tensor, allowed: Tensor) -> Tensor:
        """κ of several moves `(n, c, size)` from each state, and minus infinity where they are
        not `allowed`. The user's function is not asked about those."""
        found, rows = x.new_full(allowed.shape, -math.inf), Rows(allowed)
        return rows.into(found, self.reward(k, rows.of_states(x), rows.of(z))) if rows else found

    def on_offer(self, k: int, x: Tensor) -> Tensor:
        """Whether each state allows some move other than zero."""
        lower, upper = self.limits(k, x)
        return (lower <= upper).all(1) & ((lower != 0) | (upper != 0)).any(1)

    def crossed(self, k: int, x: Tensor) -> Tensor:
        """Whether the user's limits contradict each other in each state."""
        return x.new_zeros(len(x), dtype=torch.bool)

    def allowed(self, z: Tensor, lower: Tensor, upper: Tensor) -> Tensor:
        """The allowed move that is nearest to `z`."""
        return self.sizes.allowed(z, lower, upper)

    def towards(self, k: int, x: Tensor, goal: Tensor) -> Tensor:
        """The allowed move that ends nearest to `goal`, `(n, d)`. Zero where none is allowed."""
        lower, upper = self.limits(k, x)
        offered = (lower <= upper).all(1, keepdim=True)
        z = self.allowed(self.part(goal - x), lower, upper).where(offered, 0)
        return self.widen(k, x, self.kept(k, x, z).where(offered, 0) if self.spills else z)

    def part(self, x: Tensor) -> Tensor:
        """The controlled coordinates of `x`."""
        if self.moves_all:
            return x
        return x.narrow(-1, self.coords[0], 1) if self.size == 1 else x.index_select(-1, self.index)

    def shift(self, x: Tensor, z: Tensor) -> Tensor:
        """`x` with `z` added to the controlled coordinates, and no effect on others."""
        return x + z if self.moves_all else x.index_add(-1, self.index, z)

    def apply(self, k: int, x: Tensor, z: Tensor) -> Tensor:
        return self.shift(x, z)

    def widen(self, k: int, x: Tensor, z: Tensor) -> Tensor:
        """What `z` does to every coordinate of `x`."""
        return z if self.moves_all else self.shift(torch.zeros_like(x), z)


def crossed_where(rows: Tensor, lower: Tensor, upper: Tensor) -> Corners:
    return lower.masked_fill(rows[:, None], 1), upper.masked_fill(rows[:, None], 0)


class LinearMove(Move):
    def __init__(
        self, impulse: LinearImpulse, index: int, x0: Tensor, dt: float, names: Names
    ) -> None:
        super().__init__(impulse, index, x0, dt, names)
        unit_cost, self.item_cost, self.low, self.high, least, most, multiple = self.parameters
        self.sign = 1 if impulse.direction == "up" else -1
        self.slope = self.sign * unit_cost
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
        if self.size == 1:
            self.near = least
        else:
            self.sizes = Sizes(unit, least if least.any() else None, impulse.max_total, self.sign)

    def without_rules(self) -> "LinearMove":
        if not self.ruled:
            return self
        free = copy(self)
        free.ruled, free.sizes = False, Sizes()
        return free

    def _limits(self, k: int, x: Tensor) -> Corners:
        start = self.part(x)
        if self.bounded:
            lower, upper = room(start, self.low, self.high)
        else:
            lower, upper = self.low - start, self.high - start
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


class ResetMove(Move):
    def __init__(
        self, impulse: ResetImpulse, index: int, x0: Tensor, dt: float, names: Names
    ) -> None:
        super().__init__(impulse, index, x0, dt, names)
        self.target, self.function = self.parameters[0], impulse.reward

    def _limits(self, k: int, x: Tensor) -> Corners:
        z = self.target - self.part(x)
        return z, z

    def reward(self, k: int, x: Tensor, z: Tensor) -> Tensor:
        name = f"{self.name} reward"
        return finite(
            name,
            shaped(name, call(name, self.function, k * self.dt, x), x, len(x)),
            self.names,
            k,
            x,
        )


class GeneralMove(Move):
    """`sign` keeps the upward (1) or the downward (-1) half of the impulse, or all of it (0)."""

    def __init__(
        self, impulse: GeneralImpulse, index: int, x0: Tensor, dt: float, names: Names, sign: int
    ) -> None:
        super().__init__(impulse, index, x0, dt, names)
        self.function, self.sign = impulse.reward, sign
        self.conditional = self.integer or any(map(callable, self.parameters))

    def _limit(self, side: str, limit: Any, k: int, x: Tensor) -> Tensor:
        if not callable(limit):
            return limit.expand(len(x), -1)
        name = f"{self.name} {side}"
        result = shaped(name, call(name, limit, k * self.dt, x), x, len(x), self.size).detach()
        finite(name, torch.where(result.isinf(), 0, result), self.names, k, x)
        return result

    def _given_limits(self, k: int, x: Tensor) -> Corners:
        lower, upper = self.parameters
        return self._limit("lower", lower, k, x), self._limit("upper", upper, k, x)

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
