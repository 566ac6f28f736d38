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

    def outside(self, x: Tensor) -> Tensor:
        slack = 1e-6 * (self.high - self.low) + 1e-12 * self.high.abs()
        return ((x < self.low - slack) | (x > self.high + slack)).any(-1)

    def width(self, warp: Warp) -> Tensor:
        return warp(self.high) - warp(self.low)

    def tensor(self) -> Tensor:
        return torch.stack([self.low, self.high, self.warp.knee])

    @staticmethod
    def restore(tensor: Tensor) -> "Region":
        return Region(tensor[0], tensor[1], Warp(tensor[2]))
