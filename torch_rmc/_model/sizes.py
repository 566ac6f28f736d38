"""Which sizes of a move are allowed between its limits: whole packs, a least size, a total."""

from dataclasses import dataclass, replace

import torch
from torch import Tensor

from .autograd import passing

_SLACK = 1e-9  # of a unit


@dataclass(frozen=True)
class Sizes:
    """Each coordinate moves by a multiple of its `unit`, and by nothing or its `least` at least.
    The sizes add up to `total` at most. The last two need the `sign` of a move one way."""

    unit: Tensor | None = None
    least: Tensor | None = None
    total: float | None = None
    sign: int = 1

    @property
    def coarse(self) -> bool:
        """Whether the allowed sizes have gaps between them."""
        return self.unit is not None or self.least is not None

    def smooth(self) -> "Sizes":
        """The same, with no gaps."""
        return replace(self, unit=None, least=None) if self.total else Sizes()

    def of(self, j: int) -> "Sizes":
        """The rules of one coordinate alone."""
        unit, least = (None if rule is None else rule[j] for rule in (self.unit, self.least))
        return Sizes(unit, least, sign=self.sign)

    def ceil(self, z: Tensor) -> Tensor:
        return z if self.unit is None else passing(z, (z / self.unit - _SLACK).ceil() * self.unit)

    def floor(self, z: Tensor) -> Tensor:
        return z if self.unit is None else passing(z, (z / self.unit + _SLACK).floor() * self.unit)

    def round(self, z: Tensor) -> Tensor:
        return z if self.unit is None else (z / self.unit).round() * self.unit

    def stride(self, step: Tensor) -> Tensor:
        """The step, or a unit if that is more."""
        return step if self.unit is None else step.maximum(self.unit)

    def limits(self, lower: Tensor, upper: Tensor) -> tuple[Tensor, Tensor]:
        """The nearest allowed sizes within these. They cross where there are none."""
        lower, upper = self.ceil(lower), self.floor(upper)
        if self.least is None and self.total is None:
            return lower, upper
        near, far = self._outwards(lower, upper)
        if self.least is not None:
            near = torch.where(near > 0, near.maximum(self.least), near)
            far = far.masked_fill((far > 0) & (far < self.least), 0)
        return self._outwards(near, far.masked_fill(~self.fits(near)[..., None], -1))

    def narrowed(
        self, lower: Tensor, upper: Tensor, low: Tensor, high: Tensor
    ) -> tuple[Tensor, Tensor]:
        """The limits, brought as near to `low` and `high` as still leaves an allowed move."""
        low, high = self.ceil(low), self.floor(high)
        low, high = low.clamp(lower, upper), high.maximum(low).clamp(lower, upper)
        if self.least is None and self.total is None:
            return low, high
        near, far = self._outwards(*Sizes(least=self.least, sign=self.sign).limits(low, high))
        if self.total is not None:  # not every coordinate can be brought back at once
            near = self._outwards(lower, upper)[0]
        return self._outwards(near, far.maximum(near))

    def fits(self, z: Tensor) -> Tensor:
        """Whether moves keep to the total."""
        if self.total is None:
            return torch.ones_like(z[..., 0], dtype=torch.bool)
        return z.abs().sum(-1) <= self.total * (1 + 4 * torch.finfo(z.dtype).eps)

    def bracket(self, z: Tensor) -> tuple[Tensor, Tensor]:
        """The allowed sizes on either side of each of `z`, whatever the limits."""
        below, above = self.floor(z), self.ceil(z)
        if self.least is None:
            return below, above
        small = (self.sign * z > 0) & (self.sign * z < self.least)
        ends = self._outwards(torch.zeros_like(self.least), self.least)
        return torch.where(small, ends[0], below), torch.where(small, ends[1], above)

    def each(self, z: Tensor, lower: Tensor, upper: Tensor) -> Tensor:
        """Each coordinate's nearest allowed size, whatever the total."""
        z = self.round(z).clamp(lower, upper)
        if self.least is None:
            return z
        return torch.where(
            z.abs() < self.least, (2 * z / self.least).trunc().sign() * self.least, z
        )

    def allowed(self, z: Tensor, lower: Tensor, upper: Tensor) -> Tensor:
        """An allowed move near `z`. One over the total is scaled down."""
        z = self.each(z, lower, upper)
        if self.total is None:
            return z
        sizes, near = self.sign * z, self._outwards(lower, upper)[0]
        share = (self.total - near.sum(-1, keepdim=True)) / (sizes - near).sum(-1, keepdim=True)
        share = share.nan_to_num(0).clamp(0, 1) * (1 - 4 * torch.finfo(z.dtype).eps)
        return torch.where(self.fits(z)[..., None], z, self._loaded(near.lerp(sizes, share), near))

    def _loaded(self, wanted: Tensor, near: Tensor) -> Tensor:
        """Round down, and give the room that is left to those that were closest to more."""
        if not self.coarse:
            return self.sign * wanted
        below, above = self._outwards(*self.bracket(self.sign * wanted))
        below = below.maximum(near)
        step = (above - below).clamp(min=0)
        order = (
            ((wanted - below) / step).nan_to_num(0).argsort(dim=-1, descending=True, stable=True)
        )
        loads = below.sum(-1, keepdim=True) + step.gather(-1, order).cumsum(-1)
        taken = self.fits(loads[..., None]).gather(-1, order.argsort(-1))
        return self.sign * torch.where(taken, above.maximum(below), below)

    def _outwards(self, lower: Tensor, upper: Tensor) -> tuple[Tensor, Tensor]:
        """Limits on `z` as limits on its size, and back."""
        return (lower, upper) if self.sign > 0 else (0 - upper, 0 - lower)


class MixedSizes(Sizes):
    """A `unit` of zero stands for any amount."""

    unit: Tensor

    def of(self, j: int) -> Sizes:
        return Sizes(self.unit[j] if self.unit[j] > 0 else None)

    def ceil(self, z: Tensor) -> Tensor:
        return self._packed.ceil(z).where(self.unit > 0, z)

    def floor(self, z: Tensor) -> Tensor:
        return self._packed.floor(z).where(self.unit > 0, z)

    def round(self, z: Tensor) -> Tensor:
        return self._packed.round(z).where(self.unit > 0, z)

    @property
    def _packed(self) -> Sizes:
        return Sizes(self.unit.where(self.unit > 0, 1))


def side_by_side(units: list[Tensor | None], widths: list[int], like: Tensor) -> Sizes:
    """Of a move that is made of others, with these units."""
    pairs = zip(units, widths, strict=True)
    unit = torch.cat([like.new_zeros(width) if unit is None else unit for unit, width in pairs])
    return Sizes(unit) if unit.all() else MixedSizes(unit) if unit.any() else Sizes()


class TwoWaySizes(Sizes):
    """The same rules for sizes of either sign."""

    def of(self, j: int) -> Sizes:
        one = super().of(j)
        return TwoWaySizes(one.unit, one.least)

    def limits(self, lower: Tensor, upper: Tensor) -> tuple[Tensor, Tensor]:
        lower, upper = self._raised(lower), 0 - self._raised(-upper)
        nearest = lower.clamp(min=0) + upper.clamp(max=0)
        return lower, torch.where(self.fits(nearest)[..., None], upper, lower - 1)

    def narrowed(
        self, lower: Tensor, upper: Tensor, low: Tensor, high: Tensor
    ) -> tuple[Tensor, Tensor]:
        if self.total is not None:  # not every coordinate can be brought back at once
            low, high = low.clamp(max=0), high.clamp(min=0)
        low = self._raised(low).clamp(lower, upper)
        return low, (0 - self._raised(-high)).maximum(low).clamp(lower, upper)

    def bracket(self, z: Tensor) -> tuple[Tensor, Tensor]:
        return 0 - self._raised(-z), self._raised(z)

    def allowed(self, z: Tensor, lower: Tensor, upper: Tensor) -> Tensor:
        z = self.each(z, lower, upper)
        near, far = torch.where(z < 0, -upper, lower), torch.where(z < 0, -lower, upper)
        one_way = Sizes(self.unit, self.least, self.total)
        return z.sign() * one_way.allowed(z.abs(), near.clamp(min=0), far)

    def _raised(self, z: Tensor) -> Tensor:
        """The next allowed size."""
        z = self.ceil(z)
        return z if self.least is None else z.where(z.abs() >= self.least, self.least * (z > 0))
