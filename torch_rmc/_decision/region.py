"""The box of states on which a step was trained."""

from dataclasses import dataclass

import torch
from torch import Tensor

from .._surrogates.warp import Warp


@dataclass(frozen=True)
class Region:
    low: Tensor
    high: Tensor
    warp: Warp

    @staticmethod
    def around(states: Tensor, warp: Warp) -> "Region":
        return Region(states.amin(0), states.amax(0), warp)

    @property
    def corners(self) -> tuple[Tensor, Tensor]:
        return self.low, self.high

    def outside(self, x: Tensor) -> Tensor:
        slack = 1e-6 * (self.high - self.low) + 1e-12 * self.high.abs()
        return ((x < self.low - slack) | (x > self.high + slack)).any(-1)

    def excess(self, x: Tensor) -> Tensor:
        """How far each coordinate lies outside, in widths on the region's own scale."""
        nearest = x.clamp(self.low, self.high)
        beyond = (self.warp(x) - self.warp(nearest)).abs() / self.width(self.warp)
        return beyond.masked_fill((x - nearest).abs() <= 1e-12 * nearest.abs(), 0)

    def grown(self, share: float) -> "Region":
        margin, warp = share * self.width(self.warp), self.warp
        low, high = warp.inverse(warp(self.low) - margin), warp.inverse(warp(self.high) + margin)
        return Region(low, high, warp)

    def width(self, warp: Warp) -> Tensor:
        return warp(self.high) - warp(self.low)

    def diagonal(self, count: int) -> Tensor:
        """States from the low corner to the high one, evenly spaced on the region's scale."""
        fractions = torch.linspace(0, 1, count, device=self.low.device, dtype=self.low.dtype)
        inner = self.warp.inverse(
            self.warp(self.low).lerp(self.warp(self.high), fractions[1:-1, None])
        )
        return torch.cat([self.low[None], inner.clamp(self.low, self.high), self.high[None]])

    def tensor(self) -> Tensor:
        return torch.stack([self.low, self.high, self.warp.knee])

    @staticmethod
    def restore(tensor: Tensor) -> "Region":
        return Region(tensor[0], tensor[1], Warp(tensor[2]))
