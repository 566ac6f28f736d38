"""What kind of thing each coordinate is, found by trying the model. The user declares nothing."""

import math
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import torch
from torch import Tensor

from .._decision.inputs import Encoding
from .._decision.levels import Levels
from .._decision.region import Region
from .._model.model import Model
from .._model.refusals import attempt
from .._runtime.tensors import thin
from .._simulation.noise import NoiseSpace
from .._simulation.probe import Trial, probe
from .._simulation.simple import SimpleRules
from .._surrogates.base import FEW_DIMENSIONS
from .._surrogates.warp import VAST
from .levels import find_levels
from .reduction import reduce_factors, unused_coordinates
from .reward_inputs import choose_reward_inputs
from .smoothness import differentiable

_PAIRED_STEPS, _PAIRED_STATES = 4, 192


class Reachable(NamedTuple):
    """The range of each coordinate that nothing but limited impulses moves. Empty for others."""

    low: Tensor
    high: Tensor


@dataclass(frozen=True)
class Structure:
    """`carried` coordinates are moved by no impulse, but feel one later, as a pipeline does."""

    simple: SimpleRules
    carried: Tensor
    reachable: Reachable
    noise: NoiseSpace
    encoding: Encoding
    smooth: bool = False  # whether it has many inputs, and gradients in them that can be trusted
    exponential: bool = False  # whether its rewards span orders of magnitude, as utilities can

    @cached_property
    def pipeline(self) -> int:
        """How many coordinates are carried."""
        return int(self.carried.sum())

    @property
    def level_count(self) -> int:
        return len(self.encoding.levels) if self.encoding.levels else 1

    @property
    def on_levels(self) -> Tensor:
        """A mask of the coordinates that are levels."""
        mask, levels = torch.zeros_like(self.carried), self.encoding.levels
        return mask.index_fill(0, levels.coords, True) if levels else mask

    @cached_property
    def known(self) -> bool:
        """Whether the states that matter are the same under every policy."""
        return not ((self.encoding.model.controlled & ~self.on_levels) | self.carried).any()

    def fenced(self, region: Region) -> Encoding:
        """The encoding for training on a region."""
        if not self.pipeline:
            return self.encoding
        low, high = region.low.where(self.carried, -math.inf), region.high
        return replace(self.encoding, fence=torch.stack([low, high.where(self.carried, math.inf)]))

    def unsimplified(self) -> "Structure":
        """For sites or a surrogate of the user's own, which get whole states."""
        return replace(self, encoding=Encoding(self.encoding.model), smooth=False)


def discover(model: Model, times: list[int]) -> Structure:
    """Paths that act at random are compared with paths that never act, at the steps `times`."""
    plain = undiscovered(SimpleRules.of(model))
    tried = attempt(lambda: probe(plain.simple, times, model.x0)) if model.dim > 1 else None
    return _refined(plain, tried) if tried else plain


def undiscovered(simple: SimpleRules) -> Structure:
    """Every coordinate is an input of its own."""
    model, x0 = simple.model, simple.model.x0
    nothing = Reachable(torch.full_like(x0, math.inf), torch.full_like(x0, -math.inf))
    none = torch.zeros_like(model.controlled)
    return Structure(simple, none, nothing, NoiseSpace(model.noise_dim), Encoding(model))


def _tried_out(trial: Trial, levels: Levels | None) -> Levels | None:
    """Training pairs each state with every level, so the model must answer for such pairs."""
    model = trial.simple.model
    if levels is None:
        return None
    for k, y in trial.some(trial.after, _PAIRED_STEPS):
        y = levels.spread(thin(y, _PAIRED_STATES)).flatten(0, 1)
        model.step(k, y, y.new_zeros(len(y), model.noise_dim))
        trial.simple.greedy(k, y)
    return levels


def _refined(structure: Structure, trial: Trial) -> Structure:
    model, influenced = trial.simple.model, trial.influenced
    varying = (trial.following != trial.before[0, 0]).flatten(0, 1).any(0)
    unused = unused_coordinates(trial)
    factors = varying & ~influenced & ~unused
    projection, noise = attempt(lambda: reduce_factors(trial, factors)) or (None, structure.noise)
    kept = ~unused if projection is None else ~(factors | unused)
    rewards = None
    moving = factors & ~trial.steady  # the others are parameters
    if (projection.basis.shape[1] if projection else int(moving.sum())) >= FEW_DIMENSIONS:
        rewards = attempt(lambda: choose_reward_inputs(trial, factors))
    levels = attempt(lambda: _tried_out(trial, find_levels(trial)))
    if levels and projection is None and len(levels.coords) == kept.sum():
        levels = None  # a network needs an input
    low, high = trial.after.flatten(0, 1).aminmax(dim=0)
    ranged = trial.steady & trial.limited & model.controlled
    low, high = low.where(ranged, math.inf), high.where(ranged, -math.inf)
    if levels:
        kept = kept.index_fill(0, levels.coords, False)
        low[levels.coords], high[levels.coords] = levels.values.aminmax(dim=0)
    inputs = None if kept.all() and rewards is None else kept.nonzero()[:, 0]
    encoding = Encoding(model, inputs, projection, rewards, levels)
    carried = influenced & ~model.controlled
    structure = Structure(structure.simple, carried, Reachable(low, high), noise, encoding)
    any_amounts = not any(move.sizes.coarse or move.spills for move in model.moves)
    asked = encoding.size > FEW_DIMENSIONS and (structure.known or any_amounts)
    return replace(
        structure,
        smooth=bool(asked and attempt(lambda: differentiable(trial, encoding))),
        exponential=bool(attempt(lambda: _exponential(trial))),
    )


def _exponential(trial: Trial) -> bool:
    model, k = trial.simple.model, trial.times[-1]
    rewards = model.running(k, trial.after[-1]) + model.terminal(trial.following[-1])
    one_sign = (rewards > 0).all() or (rewards < 0).all()
    return bool(one_sign and rewards.abs().max() > VAST * rewards.abs().median())
