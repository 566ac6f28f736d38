"""Paths on which the model has been tried, with every kind of allowed impulse."""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property

import torch
from torch import Tensor

from .._runtime.tensors import thin
from .simple import SimpleRules


@dataclass(frozen=True)
class Trial:
    """Each table is `(steps, paths, ·)`, and its rows were at the steps `times`."""

    simple: SimpleRules
    times: list[int]
    before: Tensor
    after: Tensor
    noise: Tensor
    following: Tensor

    @cached_property
    def steady(self) -> Tensor:
        """The coordinates that the dynamics leave alone."""
        hard, after = self.simple.model.hard, self.after
        if hard:  # a path in a dead end goes on from the bound
            after = torch.stack([hard.inside(k, y) for k, y in zip(self.times, after, strict=True)])
        return (self.following == after).flatten(0, 1).all(0)

    @cached_property
    def limited(self) -> Tensor:
        """The coordinates that no impulse can move without limit."""
        model = self.simple.model
        found = ~model.spilled
        for k, x in self.some(self.before, 8):
            for move in model.moves:
                found[move.index] &= torch.cat(move.limits(k, x)).isfinite().all(0)
        return found

    def some(self, table: Tensor, most: int) -> Iterator[tuple[int, Tensor]]:
        """The step and the states of at most `most` rows of a table."""
        for row in thin(torch.arange(len(table), device=table.device), most).tolist():
            yield self.times[row], table[row]
