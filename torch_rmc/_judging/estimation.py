"""Unbiased estimates of what policies earn, with far less noise than independent paths give.

Paths run in independent groups, whose spread gives the standard error. At each step a group is
sorted by state and handed stratified noise in that order (array-RQMC). The noise is drawn afresh
and is normal whatever the order, so each path has exactly the right law.
"""

import math
from collections.abc import Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from .._control.noise import even_noise
from .._control.paths import Decider, advance
from .._control.rule import Decision
from .._model.model import Model
from .._runtime import stream, uniform
from .._team import Team

_GROUPS = 64
_LARGEST_GROUP = 4096
_SMALLEST_THINNED_GROUP = 4
_LONG_HORIZON = 500


class Estimates(NamedTuple):
    """Means for each group (rows) and policy (columns)."""

    value: Tensor
    impulses: Tensor
    moved: Tensor  # the sum of |z| in each coordinate, on a third axis
    paths: int


def mean_and_stderr(by_group: Tensor) -> tuple[float, float]:
    return float(by_group.mean()), float(by_group.std() / math.sqrt(len(by_group)))


def default_paths(model: Model) -> int:
    """Fewer for very long horizons, so that an evaluation stays within about a minute."""
    lifetime = model.steps if model.discount == 1 else 2 / (1 - model.discount)
    affordable = 2**26 / min(model.steps, lifetime) / max(1, model.dim / 16)
    return 2 ** min(15, max(10, int(math.log2(affordable))))


def estimate(
    model: Model,
    deciders: Sequence[Decider],
    x0: Tensor,
    paths: int,
    keys: tuple[int | str, ...],
    team: Team,
) -> Estimates:
    """Run all the policies on the same noise. `paths` is rounded up to fill equal groups."""
    groups = max(min(paths, _GROUPS), math.ceil(paths / _LARGEST_GROUP), team.size)
    size = math.ceil(paths / groups)
    rows = (2**22 if x0.is_cuda else 2**18) // max(model.dim, model.noise_dim, 4)
    mine, at_once = team.share(groups), max(1, rows // size)
    generator = stream(model.device, *keys, team.rank)
    parts = [
        _Groups(model, min(at_once, mine - start), size, generator).run(deciders, x0)
        for start in range(0, mine, at_once)
    ]
    totals = team.gather(torch.cat(parts))
    return Estimates(totals[..., 0], totals[..., 1], totals[..., 2:], groups * size)


class _Groups:
    def __init__(self, model: Model, count: int, size: int, generator: torch.Generator) -> None:
        self.model, self.count, self.size, self.generator = model, count, size, generator
        self.order = self.noise = model.x0

    def run(self, deciders: Sequence[Decider], x0: Tensor) -> Tensor:
        model, full_size = self.model, self.size
        states = [x0.expand(self.count * self.size, -1).clone() for _ in deciders]
        totals = x0.new_zeros(self.count, len(deciders), 2 + model.dim, dtype=torch.float64)
        for k in range(model.steps):
            discount = model.discount**k
            for i, decide in enumerate(deciders):
                draw = self.draw if i == 0 else lambda y, decision: self.noise
                period = advance(model, decide, k, states[i], draw)
                states[i], z = period.following, period.decision.z
                totals[:, i, 0] += discount * self.means(period.reward)
                totals[:, i, 1] += self.means((z != 0).any(1))
                totals[:, i, 2:] += self.means(z.abs())
            if self.may_halve(discount * full_size):
                states = self.halve(states)
        for i, x in enumerate(states):
            totals[:, i, 0] += model.discount**model.steps * self.means(model.terminal(x))
        return totals

    def means(self, values: Tensor) -> Tensor:
        return values.double().view(self.count, self.size, *values.shape[1:]).mean(1)

    def draw(self, y: Tensor, decision: Decision) -> Tensor:
        dim = self.model.noise_dim
        if y.shape[1] == 1 or decision.value is None:
            key = (y / (y.std(0, correction=0) + 1e-30)).sum(1) if y.shape[1] > 1 else y[:, 0]
        else:
            key = decision.value - decision.reward
        self.order = key.view(self.count, self.size).argsort(dim=1, stable=True)
        even = even_noise(y, self.generator, self.count, self.size, dim)
        placed = torch.empty_like(even).scatter_(1, self.order[..., None].expand_as(even), even)
        self.noise = placed.view(len(y), dim)
        return self.noise

    def may_halve(self, deserved: float) -> bool:
        """Over long horizons, paths are spent in proportion to the discount factor."""
        can = self.size % 2 == 0 and self.size > _SMALLEST_THINNED_GROUP
        return can and self.model.steps > _LONG_HORIZON and deserved < self.size / 2

    def halve(self, states: list[Tensor]) -> list[Tensor]:
        """Keep one of each two neighbours, at random, so that the means stay unbiased."""
        pairs = self.order.view(self.count, -1, 2)
        coin = uniform(states[0], self.generator, *pairs.shape[:2]) < 0.5
        starts = torch.arange(self.count, device=coin.device)[:, None] * self.size
        kept = (torch.where(coin, pairs[..., 0], pairs[..., 1]) + starts).flatten()
        self.size //= 2
        return [x[kept] for x in states]
