"""Paths on which the model has been tried, with every kind of allowed impulse."""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property

import torch
from torch import Tensor

from .._model.model import Model
from .._model.refusals import attempt
from .._runtime.tensors import normal, stream, thin, uniform
from .importance_sampling import ImportanceSampler
from .paths import Action, Decider, compliant, never_act, walk
from .simple import SimpleRules

_LEAST_PATHS, _LEAST_STATES = 192, 8192
_LONGEST_TRIAL = 128


@dataclass(frozen=True)
class Trial:
    """Each table is `(steps, paths, ·)`, and its rows were at the steps `times`."""

    simple: SimpleRules
    times: list[int]
    before: Tensor
    after: Tensor
    noise: Tensor
    following: Tensor
    influenced: Tensor  # a mask of the coordinates in which they part from paths that never act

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
        limited = ~model.spilled
        for k, x in self.some(self.before, 8):
            for move in model.moves:
                limited[move.index] &= torch.cat(move.limits(k, x)).isfinite().all(0)
        return limited

    def some(self, table: Tensor, most: int) -> Iterator[tuple[int, Tensor]]:
        """The step and the states of at most `most` rows of a table."""
        for row in thin(torch.arange(len(table), device=table.device), most).tolist():
            yield self.times[row], table[row]


def random_states(model: Model, x0: Tensor) -> tuple[Tensor, list[int]]:
    """States that impulses can lead to, and the coordinates that they were seen to influence."""
    times = list(range(min(model.steps, _LONGEST_TRIAL)))
    tried = attempt(lambda: probe(SimpleRules.of(model), times, x0))
    states, influenced = x0[None], model.controlled
    if tried:
        trial, influenced = tried, tried.influenced
        states = torch.cat([trial.after, trial.following]).flatten(0, 1)
    return states, influenced.nonzero()[:, 0].tolist()


def probe(simple: SimpleRules, times: list[int], x0: Tensor, eventful: bool = True) -> Trial:
    """Paths from `x0` that act at random, at the steps `times`. Some meet rare events, if it is
    `eventful`."""
    model, generator = simple.model, stream(simple.model.device, "structure")
    paths = max(_LEAST_PATHS, _LEAST_STATES // len(times))
    x = model.begun(paths, x0)
    noise = 1.2 * normal(x, generator, len(times), paths, model.noise_dim).clamp(-3.5, 3.5)
    importance = ImportanceSampler(model, generator, paths, len(times), 0.3 * eventful)
    noise = torch.stack(list(map(importance, noise)))
    # A third keep to one end of the limits, so as to find how far they lead.
    habit = (uniform(x, generator, paths, 1) < 0.5).to(x)
    steadfast = torch.arange(paths, device=x.device)[:, None] % 3 == 0
    keenness = torch.where(steadfast, 1, uniform(x, generator, paths, 1) ** 2)

    def at_random(k: int, x: Tensor) -> Action:
        shares = torch.where(steadfast, habit, uniform(x, generator, *x.shape))
        acts = uniform(x, generator, len(x), 1) < keenness
        return Action(simple.at_random(k, x, shares, generator) * acts, x[:, 0] * 0, None)

    def run(decide: Decider) -> Tensor:
        shocks = iter(noise)
        periods = walk(model, compliant(model, decide), times, x, lambda y, _: next(shocks))
        return torch.stack([torch.stack([p.before, p.after, p.following]) for p in periods], 1)

    before, after, following = run(at_random)
    influenced = (following != run(never_act)[2]).flatten(0, 1).any(0) | model.controlled
    return Trial(simple, times, before, after, noise, following, influenced)
