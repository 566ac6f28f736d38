"""One whole number for each state of a lattice, so that states can be found and told apart."""

import random
from typing import NamedTuple

import torch
from torch import Tensor

# Cells in the least gap between a coordinate's values. Odd, so that no key ends in zeros.
_CELLS = {torch.float64: 65537, torch.float32: 63}


class Keys(NamedTuple):
    """A hash of the state's cell. Two of a million states share one with a chance of 1e-7."""

    origin: Tensor
    cell: Tensor
    multipliers: Tensor

    @staticmethod
    def of(origin: Tensor, gaps: Tensor) -> "Keys":
        coin = random.Random(0)
        odd = [coin.getrandbits(62) * 2 + 1 for _ in range(len(origin))]
        multipliers = torch.tensor(odd, device=origin.device)
        return Keys(origin, gaps / _CELLS[origin.dtype], multipliers)

    def __call__(self, x: Tensor) -> Tensor:
        cells = (x.detach() - self.origin).div_(self.cell).round_().long()
        return cells.mul_(self.multipliers).sum(-1)


def look_up(ordered: Tensor, keys: Tensor) -> tuple[Tensor, Tensor]:
    """Where each key is among the `ordered` ones, and whether it is there."""
    places = torch.searchsorted(ordered, keys).clamp_(max=len(ordered) - 1)
    return places, ordered.index_select(0, places) == keys


def distinct(keys: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """The keys in order and each once, the first row with each, and each row's place among them."""
    ordered, places = keys.unique(return_inverse=True)
    rows = torch.arange(len(keys), device=keys.device)
    first = torch.full_like(ordered, len(keys)).scatter_reduce_(0, places, rows, "amin")
    return ordered, first, places


class StateIndex:
    """Gives each state a number, counting from zero as they are first seen."""

    def __init__(self, keys: Keys) -> None:
        self.keys, self.states = keys, keys.origin.new_zeros(0, len(keys.origin))
        self._ordered = self._numbers = keys.multipliers[:0]

    def __len__(self) -> int:
        return len(self.states)

    def add(self, x: Tensor) -> Tensor:
        keys = self.keys(x)
        if len(self):
            places, known = look_up(self._ordered, keys)
            numbers, new = self._numbers.index_select(0, places), (~known).nonzero()[:, 0]
        else:
            numbers, new = torch.empty_like(keys), torch.arange(len(x), device=x.device)
        if len(new):
            fresh, first, places = distinct(keys[new])
            numbers[new] = places + len(self)
            self._insert(fresh)
            self.states = torch.cat([self.states, x.detach()[new[first]]])
        return numbers

    def _insert(self, fresh: Tensor) -> None:
        """A merge, which is far quicker than sorting again."""
        ranks = torch.arange(len(fresh), device=fresh.device)
        places = torch.searchsorted(self._ordered, fresh) + ranks
        old = fresh.new_ones(len(self) + len(fresh), dtype=torch.bool).index_fill_(0, places, False)
        self._ordered, self._numbers = (
            torch.empty_like(old, dtype=torch.int64)
            .masked_scatter_(old, before)
            .index_copy_(0, places, added)
            for before, added in ((self._ordered, fresh), (self._numbers, ranks + len(self)))
        )
