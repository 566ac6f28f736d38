"""The moves of an impulse whose sizes are whole units or packs, one by one."""

import math
from dataclasses import dataclass

import torch
from torch import Tensor

from ..model import Model
from ..rows import Rows
from .base import Corners, Move


@dataclass(frozen=True)
class Choices:
    """For each state and coordinate, `(n, m)`: `count` sizes that rise by `unit` from `first`.
    The size `rest`, which is nearest to none, counts too where it lies `apart` from those."""

    first: Tensor
    count: Tensor
    unit: Tensor
    rest: Tensor
    apart: Tensor

    @staticmethod
    def of(move: Move, k: int, x: Tensor, box: Corners) -> "Choices":
        """Those within the move's limits, and as far as they allow it with targets in `box`."""
        lower, upper = move.outer_limits(move.box, k, x)  # an effect is judged move by move
        offered, sizes = (lower <= upper).all(1, keepdim=True), move.sizes
        low, high = move.aims(k, x, *box)
        low, high = sizes.ceil(low), sizes.floor(high)
        low, high = low.clamp(lower, upper), high.maximum(low).clamp(lower, upper)
        unit = x.new_zeros(move.size) if sizes.unit is None else sizes.unit
        far = lower.where(lower < -upper, upper)  # the one size of a reset
        low, high = low.where(unit > 0, far), high.where(unit > 0, far)
        unit = unit.where(unit > 0, 1)
        rest = torch.zeros_like(lower).clamp(lower, upper)
        apart = ((rest < low) | (rest > high)) & offered
        return Choices(low, ((high - low) / unit + 1).round() * offered, unit, rest, apart)

    @property
    def total(self) -> Tensor:
        """`(n,)`: how many moves each state has."""
        return (self.count + self.apart).prod(1)

    def rows(self, pick: Rows | Tensor) -> "Choices":
        def of(table: Tensor) -> Tensor:
            return pick.of(table) if isinstance(pick, Rows) else table[pick]

        return Choices(of(self.first), of(self.count), self.unit, of(self.rest), of(self.apart))

    def sizes(self, digits: Tensor) -> Tensor:
        """`(n, c, m)`: each coordinate's size by its number. One past the last is `rest`."""
        listed = torch.addcmul(self.first[:, None], digits, self.unit)
        return listed.where(digits < self.count[:, None], self.rest[:, None])

    def nearest(self, z: Tensor) -> Tensor:
        """To each of the sizes `z`, `(n, c, m)`."""
        digits = ((z - self.first[:, None]) / self.unit).round().clamp(min=0)
        sizes = self.sizes(digits.minimum(self.count[:, None] - 1))
        return sizes.where(z != 0, self.rest[:, None])

    def listed(self, start: int, stop: int) -> tuple[Tensor, Tensor]:
        """The moves with these numbers, `(n, c, m)`, and whether each state has them."""
        number = torch.arange(start, stop, device=self.first.device, dtype=self.first.dtype)
        bases, left, digits = (self.count + self.apart).clamp(min=1), number, []
        for base in bases.split(1, 1):
            above = ((left + 0.5) / base).floor()
            digits.append(left - above * base)
            left = above
        return self.sizes(torch.stack(digits, 2)), number < self.total[:, None]


def allowed_moves(
    model: Model, move: Move, k: int, x: Tensor, z: Tensor, wanted: Tensor
) -> tuple[Rows, Tensor, Tensor]:
    """Of the moves `z`, `(n, c, m)`, that keep their limits: the `wanted` ones that the order rules
    allow too, where they lead, and their rewards. That is minus infinity beyond the bounds."""
    wanted = wanted & (z != 0).any(2)
    if move.ruled:
        wanted = wanted & move.sizes.fits(z)
        if move.sizes.least is not None:
            wanted = wanted & ((z == 0) | (z.abs() >= move.sizes.least)).all(2)
    if not (rows := Rows(wanted)):
        return rows, x[:0], x[:0, 0]
    starts, z = rows.of_states(x), rows.of(z)
    z = move.snapped(k, starts, z)
    y, reward = move.apply(k, starts, z), move.reward(k, starts, z)
    if move.spills:
        reward = reward.where(move.admits(model.safe, k, starts, z, y) & move.acts(z), -math.inf)
    return rows, y, reward
