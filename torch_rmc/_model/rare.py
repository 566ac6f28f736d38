"""Outcomes of a step's noise that plain sampling would miss, though they matter.

Each is a *slab*: the normal noise whose length along a direction lies between two ends, or along
each of several that are at right angles. Its chance is known, and any normal draw can be moved
into it.
"""

import math
from dataclasses import dataclass

import torch
from torch import Tensor

from .._runtime.tensors import normal

_REDRAWS = 4


def normal_mass(low: Tensor, high: Tensor) -> Tensor:
    """Precise in the lower tail."""
    return (torch.special.erfc(-high / math.sqrt(2)) - torch.special.erfc(-low / math.sqrt(2))) / 2


@dataclass(frozen=True)
class RareEvents:
    """`directions`, `(slabs, sides, dim)`, point away from their slabs, and are zero for a side
    with no ends. `shares` say how much of a sample each slab deserves. All are float64. False if
    there are none."""

    directions: Tensor
    low: Tensor
    high: Tensor
    shares: Tensor
    sought: bool = True  # false if the model has refused the search for them

    def __len__(self) -> int:
        return len(self.low)

    @property
    def chances(self) -> Tensor:
        return normal_mass(self.low, self.high).prod(1)

    @property
    def chance(self) -> float:
        """Of any of them, in one step."""
        return -math.expm1(float((-self.chances).log1p().sum()))

    @property
    def rarity(self) -> float:
        """What is negligible among ordinary outcomes must be smaller by this factor beside
        these."""
        return float((self.chances / self.shares).min().clamp(max=1)) if self else 1

    def drawn(self, places: Tensor) -> Tensor:
        """The slab at each of the `places` from zero to one, where each takes up its share."""
        return torch.bucketize(places, self.shares.cumsum(0)[:-1])

    def rarest(self, chance: float) -> "RareEvents":
        """As many of the rarest as have at most that `chance` together."""
        ranked, order = self.chances.sort(stable=True)
        kept = order[ranked.cumsum(0) <= chance].sort().values
        shares = self.shares[kept]
        slabs = self.directions[kept], self.low[kept], self.high[kept]
        return RareEvents(*slabs, shares / shares.sum(), self.sought)

    def holding(self, noise: Tensor) -> Tensor:
        """Which of the slabs hold each noise, on a last axis."""
        along = (noise.double() @ self.directions.flatten(0, 1).T).unflatten(-1, self.low.shape)
        return ((along > self.low) & (along <= self.high)).all(-1)

    def cover(self, noise: Tensor) -> Tensor:
        return self.holding(noise).sum(-1)

    def calmed(self, noise: Tensor, generator: torch.Generator) -> Tensor:
        """Ordinary noise: whatever is rare is drawn again."""
        for _ in range(_REDRAWS if self else 0):
            rare = self.cover(noise)[..., None] > 0
            if noise.is_cpu and not rare.any():
                break
            noise = torch.where(rare, normal(noise, generator, *noise.shape), noise)
        return noise

    def within(self, slabs: Tensor, noise: Tensor) -> tuple[Tensor, Tensor]:
        """Standard normal noise, moved into the `slabs` with their own law, and the chance that
        each draw stands for. Where slabs overlap they share it."""
        directions, low, high = self.directions[slabs], self.low[slabs], self.high[slabs]
        along = (noise[..., None, :] * directions).sum(-1)
        share = torch.special.ndtr(along).clamp(1e-4, 1 - 1e-4)
        place = torch.special.ndtri(
            normal_mass(low - math.inf, low) + share * normal_mass(low, high)
        )
        moved = (noise + ((place - along)[..., None] * directions).sum(-2)).to(noise)
        return moved, self.chances[slabs] / self.cover(moved).clamp(min=1)
