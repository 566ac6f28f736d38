"""Better sizes from a few values of `Q-hat(x + z) + κ`, with no gradient and in a fixed shape."""

from collections.abc import Iterator

import torch
from torch import Tensor

from .._model.impulses.base import Move
from .._model.model import chunk_rows
from .._model.rows import in_chunks
from .argmax import beside
from .loading import best_loads
from .q_function import QFunction

_SCANNED = 24  # gaps between a column's least size and its largest


def reach(q: QFunction, move: Move, x: Tensor) -> tuple[Tensor, Tensor]:
    """The limits on `z`, narrowed to targets in the trained region."""
    return move.limits_near(q.k, x, *q.region.corners)


class Probes:
    """Targets stay in the trained region, unless the move's limits force them out."""

    def __init__(self, q: QFunction, move: Move, x: Tensor) -> None:
        self.q, self.move, self.x = q, move, x
        self.lower, self.upper = reach(q, move, x)
        self.rest = self.allowed(torch.zeros_like(self.lower))

    def allowed(self, z: Tensor) -> Tensor:
        if z.ndim == 2:
            return self.move.allowed(z, self.lower, self.upper)
        return self.move.allowed(z, self.lower[:, None], self.upper[:, None])

    def values(self, z: Tensor) -> Tensor:
        """The objective for moves `(n, m)`, or for several from each state, `(n, c, m)`."""
        x = self.x if z.ndim == 2 else beside(self.x, z)
        return self._worth(x, z.flatten(0, -2)).view(z.shape[:-1])

    def _worth(self, x: Tensor, z: Tensor) -> Tensor:
        """A move whose effect goes too far is passed over, as cutting it short takes long."""
        q, move = self.q, self.move
        z = move.snapped(q.k, x, z)
        y = move.apply(q.k, x, z)
        if not move.spills:
            return q(y) + move.reward(q.k, x, z)
        low, high = q.region.low.minimum(x), q.region.high.maximum(x)
        fits = move.admits(q.model.safe, q.k, x, z, y) & (y.clamp(low, high) == y).all(1)
        y, z = y.where(fits[:, None], x.clamp(*q.region.corners)), z[:, None]
        return q(y) + move.rewards(q.k, x, z, fits[:, None])[:, 0]

    def spread(self, near: Tensor, far: Tensor, fractions: Tensor) -> Tensor:
        """Moves whose targets lie at `fractions` of the way, on the region's own scale."""
        warp, start = self.q.region.warp.select(self.move.index), self.move.part(self.x)[:, None]
        first, last = warp(start + near[:, None]), warp(start + far[:, None])
        z = warp.inverse(first + fractions * (last - first)) - start
        z = torch.where(fractions == 0, near[:, None], torch.where(fractions == 1, far[:, None], z))
        return self.allowed(z)

    @property
    def gaps(self) -> Tensor:
        """Between the sizes that are `scanned`."""
        return (self.upper - self.lower) / _SCANNED

    def scanned(self, z: Tensor, value: Tensor) -> tuple[Tensor, Tensor]:
        """After each column has tried sizes all over its range, with the others held."""
        shares = torch.linspace(0, 1, _SCANNED + 1, device=z.device, dtype=z.dtype)[:, None]
        found = []
        for x, sizes, worth in self._in_chunks(len(shares), self.x, z, value):
            some = self if x is self.x else Probes(self.q, self.move, x)
            found.append(some.improve(sizes, worth, some.spread(some.lower, some.upper, shares)))
        z, value = map(torch.cat, zip(*found, strict=True))
        return z, value

    def _in_chunks(self, tries: int, *tables: Tensor) -> Iterator[tuple[Tensor, ...]]:
        """So few states at a time that their `tries` take no more memory than a chunk of paths."""
        rows = max(1, 4 * chunk_rows(self.q.model) // tries)
        return zip(*(in_chunks(table, rows) for table in tables), strict=True)

    def better(self, z: Tensor, value: Tensor, rival: Tensor) -> tuple[Tensor, Tensor]:
        rival_value = self.values(rival)
        wins = (rival_value > value) & (rival != 0).any(1)
        return torch.where(wins[:, None], rival, z), torch.where(wins, rival_value, value)

    def changes(self, z: Tensor, value: Tensor, options: Tensor) -> Tensor:
        """What is gained by giving one coordinate at a time each of its `options`, `(n, a, m)`."""
        if self.move.size == 1:
            return (self.values(options) - value[:, None])[..., None]
        alone, values = torch.eye(self.move.size, dtype=torch.bool, device=z.device), []
        for x, held, own in self._in_chunks(options.shape[1] * len(alone), self.x, z, options):
            trials = torch.where(alone, own[:, :, None], held[:, None, None]).flatten(1, 2)
            values.append(self._worth(beside(x, trials), trials.flatten(0, 1)))
        return torch.cat(values).view(options.shape) - value[:, None, None]

    def improve(self, z: Tensor, value: Tensor, options: Tensor) -> tuple[Tensor, Tensor]:
        return self.take(z, value, options, self.changes(z, value, options))

    def take(
        self, z: Tensor, value: Tensor, options: Tensor, gains: Tensor
    ) -> tuple[Tensor, Tensor]:
        """Make every change that helps, or only the best one if together they do worse."""
        if (total := self.move.sizes.total) is not None:
            options = torch.cat([z[:, None], options], 1)
            for load in best_loads(options, torch.nn.functional.pad(gains, (0, 0, 1, 0)), total):
                z, value = self.better(z, value, self.allowed(load))
            return z, value
        gain, choice = gains.max(1)
        chosen = options.gather(1, choice[:, None])[:, 0]
        top, coordinate = gain.max(1, keepdim=True)
        single = torch.where(top > 0, z.scatter(1, coordinate, chosen.gather(1, coordinate)), z)
        value = value + top[:, 0].clamp(min=0)
        if self.move.size == 1:
            return single, value
        return self.better(single, value, torch.where(gain > 0, chosen, z))

    def polish(
        self,
        z: Tensor,
        value: Tensor,
        step: Tensor,
        probes: list[float],
        rounds: int,
        shrink: float,
    ) -> tuple[Tensor, Tensor]:
        offsets, sizes = z.new_tensor(probes)[:, None], self.move.sizes
        for _ in range(rounds):
            options = z[:, None] + offsets * sizes.stride(step)[:, None]
            if sizes.least is not None:  # across the gap, either way
                options = torch.cat([options, (sizes.sign * sizes.least * (z == 0))[:, None]], 1)
            options = sizes.each(options, self.lower[:, None], self.upper[:, None])
            z, value = self.improve(z, value, options)
            step = step * shrink
        return z, value
