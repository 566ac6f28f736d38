"""Unbiased estimates of what policies earn, with far less noise than independent paths give.

Paths run in independent groups, whose spread gives the standard error. At each step a group is
sorted by state and handed stratified noise in that order (array-RQMC). The noise is drawn afresh
and is normal whatever the order, so each path has exactly the right law. Events that few paths
would meet are kept out of it, and what they add is found apart.
"""

import math
from collections.abc import Callable, Sequence
from copy import copy
from typing import NamedTuple, Protocol

import torch
from torch import Tensor

from .._model.blocks import block_count
from .._model.model import Model, chunk_rows
from .._runtime.processes import Processes
from .._runtime.tensors import stream, uniform
from .noise import NoiseSpace, branch_noise, even_noise
from .paths import Action, Decider, advance
from .twins import added_by_events

_GROUPS = 64
_LARGEST_GROUP = 4096
_SMALLEST_THINNED_GROUP = 4
_LONG_HORIZON = 500
_TRIAL_GROUPS = 8
_SMALLEST_BRANCHED_GROUP = 64
# Of a group's size. Ranked branches are stratified across its paths too, so fewer are needed.
_BRANCH_POWER, _RANKED_BRANCH_POWER = 2 / 3, 1 / 2
_CLEARLY_SHARPER = 2  # in variance
_SELDOM = 0.25  # events a path: more are met often enough with no help


class Estimates(NamedTuple):
    """Means for each group (rows) and policy (columns)."""

    value: Tensor
    impulses: Tensor
    moved: Tensor  # the sum of |z| in each coordinate, on a third axis
    paths: int


def mean_and_stderr(by_group: Tensor) -> tuple[float, float]:
    return float(by_group.mean()), float(by_group.std() / math.sqrt(len(by_group)))


def with_stderr(value: float, stderr: float) -> str:
    """Both to the second digit of the standard error."""
    if stderr <= 1e-12 * abs(value):
        return f"{value:.8g} ± 0"
    decimals = max(0, 1 - math.floor(math.log10(stderr)))
    return f"{value:,.{decimals}f} ± {stderr:,.{decimals}f}"


def default_paths(model: Model) -> int:
    """Fewer for very long horizons, so that an evaluation stays within about a minute. Fewer too
    for unrelated blocks, whose errors average out."""
    lifetime = model.steps if model.discount >= 1 else 2 / (1 - model.discount)
    affordable = 2**26 / min(model.steps, lifetime) / max(1, model.dim / 16)
    return 2 ** max(10, int(math.log2(min(affordable, 2**15 / block_count(model.problem)))))


class Values(Protocol):
    """Values near a policy's own, from which its control variate is made."""

    @property
    def noise(self) -> NoiseSpace: ...

    @property
    def ranks(self) -> bool: ...

    def __call__(self, k: int, x: Tensor) -> Tensor: ...

    def ranked(self, k: int, y: Tensor, noise: Tensor) -> Tensor: ...

    def expected(self, k: int, y: Tensor, noise: Tensor) -> Tensor: ...


class EvaluatedPolicy(NamedTuple):
    """A policy to be evaluated, and values for its control variate if there are any."""

    decide: Decider
    values: Values | None = None


def estimate(
    model: Model,
    policies: Sequence[EvaluatedPolicy],
    x0: Tensor,
    paths: int,
    keys: tuple[int | str, ...],
    processes: Processes,
    aim: Callable[[Tensor], Tensor] = lambda values: values[:, 0],
) -> Estimates:
    """Run all the policies on the same noise. `paths` is rounded up to fill equal groups.

    The control variate is used if, in a trial on other noise, it clearly sharpens the figure that
    `aim` makes of the groups' values. Each of its branches then counts as a path.
    """
    groups = max(min(paths, _GROUPS), math.ceil(paths / _LARGEST_GROUP), processes.size)
    size, lifetime = math.ceil(paths / groups), _lifetime(model)
    seldom, model = model.rare.rarest(_SELDOM / lifetime), copy(model)
    model.rare = seldom

    def run(count: int, branches: int, *purpose: str) -> Tensor:
        rows = 2**18 // max(model.dim, model.noise_dim, 4)
        rows = chunk_rows(model) // 2 if x0.is_cuda else rows
        followed = math.ceil(size / max(branches, 1))
        mine, at_once = processes.share(count), max(1, rows * (8 if branches else 1) // size)
        generator = stream(model.device, *keys, *purpose, processes.rank)
        parts = (
            _Groups(model, min(at_once, mine - start), followed, branches, generator)
            for start in range(0, mine, at_once)
        )
        return processes.gather(torch.cat([part.run(policies, x0) for part in parts]))

    def rare_part() -> Tensor | float:
        if not model.rare:
            return 0
        deciders = [p.decide for p in policies]
        generator = stream(model.device, *keys, "rare", processes.rank)
        # Pairs are never thinned out, so over a long horizon there are fewer from the start.
        pairs = math.ceil(size * lifetime / model.steps) if model.steps > _LONG_HORIZON else size
        mine, at_once = processes.share(groups), max(1, 4 * chunk_rows(model) // pairs)
        counts = (min(at_once, mine - start) for start in range(0, mine, at_once))
        return processes.gather(
            torch.cat([added_by_events(model, deciders, x0, n, pairs, generator) for n in counts])
        )

    branches, tried = _branches(model, policies, size), max(_TRIAL_GROUPS, processes.size)
    if branches:
        plain, branched = run(tried, 0, "plain"), run(tried, branches, "branched")
        if aim(branched[..., 0]).var() * _CLEARLY_SHARPER < aim(plain[..., 0]).var():
            totals = run(groups, branches) + rare_part()
            # Few paths are followed, so the plain trial helps to count the impulses.
            counts = totals.lerp(plain.mean(0), tried / (tried + groups / branches))
            return Estimates(totals[..., 0], counts[..., 1], counts[..., 2:], groups * size)
    totals = run(groups, 0) + rare_part()
    return Estimates(totals[..., 0], totals[..., 1], totals[..., 2:], groups * size)


def _lifetime(model: Model) -> float:
    """The number of steps, each counted by its discount factor."""
    if model.discount >= 1:
        return model.steps
    return (1 - model.discount**model.steps) / (1 - model.discount)


def _branches(model: Model, policies: Sequence[EvaluatedPolicy], size: int) -> int:
    """Zero where they cannot help. Long horizons thin their paths out instead."""
    able = model.noise_dim and all(evaluated_policy.values for evaluated_policy in policies)
    if not able or model.steps > _LONG_HORIZON or size < _SMALLEST_BRANCHED_GROUP:
        return 0
    ranked = policies[0].values and policies[0].values.ranks
    return 2 ** round(math.log2(size) * (_RANKED_BRANCH_POWER if ranked else _BRANCH_POWER))


class SortedNoise:
    """Sobol noise for `count` independent groups of `size` paths, in the order of their states."""

    def __init__(self, model: Model, count: int, size: int, generator: torch.Generator) -> None:
        self.model, self.count, self.size, self.generator = model, count, size, generator
        self.order = self.noise = model.x0

    def draw(self, y: Tensor, decision: Action) -> Tensor:
        self.order = _sort_key(y, decision).view(self.count, self.size).argsort(dim=1, stable=True)
        even = even_noise(y, self.generator, self.count, self.size, self.model.noise_dim)
        self.noise = self.model.rare.calmed(self.placed(even), self.generator)
        return self.noise

    def placed(self, even: Tensor) -> Tensor:
        """Hand each group's rows to its paths in their order."""
        index = self.order.view(*self.order.shape, *[1] * (even.ndim - 2)).expand_as(even)
        return torch.empty_like(even).scatter_(1, index, even).flatten(0, 1)


class _Groups(SortedNoise):
    def __init__(
        self, model: Model, count: int, size: int, branches: int, generator: torch.Generator
    ) -> None:
        super().__init__(model, count, size, generator)
        self.branches, self.branch_noise = branches, model.x0

    def run(self, policies: Sequence[EvaluatedPolicy], x0: Tensor) -> Tensor:
        model, full_size = self.model, self.size
        states = [x0.expand(self.count * self.size, -1).clone() for _ in policies]
        totals = x0.new_zeros(self.count, len(policies), 2 + model.dim, dtype=torch.float64)
        for k in range(model.steps):
            discount = model.discount**k
            for i, (decide, values) in enumerate(policies):
                draw = self.draw if i == 0 else lambda y, decision: self.noise
                period = advance(model, decide, k, states[i], draw)
                states[i], z = period.following, model.impulse_in(period.decision.z)
                totals[:, i, 0] += discount * self.means(period.reward)
                totals[:, i, 1] += self.means((z != 0).any(1))
                totals[:, i, 2:] += self.means(z.abs())
                if self.branches and values:
                    if i == 0:
                        self.draw_branches(values, k, period.after)
                    due = values.expected(k, period.after[:, None], self.branch_noise)[:, 0]
                    luck = values(k + 1, period.following) - due
                    luck += period.earned / model.discount
                    totals[:, i, 0] -= discount * model.discount * self.means(luck)
            if self.may_halve(discount * full_size):
                states = self.halve(states)
        for i, x in enumerate(states):
            totals[:, i, 0] += model.discount**model.steps * self.means(model.terminal(x))
        return totals

    def means(self, values: Tensor) -> Tensor:
        return values.double().view(self.count, self.size, *values.shape[1:]).mean(1)

    def draw_branches(self, values: Values, k: int, y: Tensor) -> None:
        even = branch_noise(values.noise, y, self.generator, self.count, self.size, self.branches)
        ranked = values.ranked(k, y[:, None], self.placed(even))
        self.branch_noise = self.model.rare.calmed(ranked, self.generator)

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


def _sort_key(y: Tensor, decision: Action) -> Tensor:
    """The value where several coordinates vary and it is known, and else their scaled sum."""
    if y.shape[1] == 1:
        return y[:, 0]
    apart = y - y[0]  # exactly zero in an idle coordinate, whatever it holds
    spread = apart.abs().mean(0)
    key = (apart / (spread + (spread == 0))).sum(1)
    if decision.value is None:
        return key
    return torch.where((spread > 0).sum() > 1, decision.value - decision.reward, key)
