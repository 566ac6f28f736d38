"""Coordinates that take few values. Q-hat has an output for each."""

import math
from dataclasses import dataclass
from functools import cached_property

import torch
from torch import Tensor


@dataclass(frozen=True)
class Levels:
    """The `values`, `(L, c)`, that the coordinates `coords` take, in ascending order."""

    coords: Tensor
    values: Tensor
    blended: bool  # whether one coordinate also takes all values between, where Q-hat is linear

    def __len__(self) -> int:
        return len(self.values)

    @cached_property
    def listed(self) -> list[int]:
        """The coordinates, on the host."""
        return self.coords.tolist()

    @cached_property
    def tolerance(self) -> Tensor:
        """Under half of the least step between levels, in each coordinate."""
        gaps = self.values.sort(0).values.diff(dim=0)
        return 0.499 * gaps.masked_fill(gaps == 0, math.inf).amin(0).nan_to_num(posinf=1e-6)

    @cached_property
    def _middles(self) -> Tensor:
        return (self.values[1:, 0] + self.values[:-1, 0]) / 2

    def part(self, x: Tensor) -> Tensor:
        return x.index_select(1, self.coords)

    def index(self, y: Tensor) -> Tensor:
        """The nearest level to each of `y`, `(n, m, c)`."""
        if len(self.coords) == 1:
            return torch.bucketize(y[..., 0].detach().contiguous(), self._middles)
        return ((y[:, :, None] - self.values) / self.tolerance).abs().sum(3).argmin(2)

    def below(self, y: Tensor) -> Tensor:
        """For one coordinate: the level that starts the interval of each of `y`."""
        return torch.bucketize(y.detach().contiguous(), self.values[1:-1, 0], right=True)

    def read(self, table: Tensor, y: Tensor) -> Tensor:
        """`(n, m)`: the values at `y`, `(n, m, c)`, from a table with a column for each level."""
        if not self.blended:
            return table.gather(1, self.index(y))
        nodes, first = self.values[:, 0], self.below(y[..., 0])
        share = (y[..., 0] - nodes[first]) / nodes.diff()[first]
        return table.gather(1, first).lerp(table.gather(1, first + 1), share)

    def missed(self, x: Tensor) -> Tensor:
        """`(n, d)`: the coordinates that lie between levels, where Q-hat has no value."""
        part = self.part(x)
        between = (part - self.values[self.index(part[:, None])[:, 0]]).abs() > self.tolerance / 100
        missed = torch.zeros_like(x, dtype=torch.bool)
        return missed if self.blended else missed.index_copy_(1, self.coords, between)

    def spread(self, x: Tensor) -> Tensor:
        """Each state at every level, `(n, L, d)`."""
        table = x[:, None].repeat(1, len(self), 1)
        return table.index_copy_(2, self.coords, self.values.expand(len(x), -1, -1))
